# conda env create -f environment.yml && conda activate spindoctor-fx && pip install --no-deps .
name: spindoctor-fx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=complex*
  - petsc4py
  - mpich
  - python-gmsh
  - c-compiler
  - h5netcdf
  - h5py
  - manifold3d
  - matplotlib-base
  - meshio
  - nibabel
  - numpy>=2
  - pint
  - pip
  - pydantic>=2.9
  - pypulseq
  - pyvista
  - rich
  - scipy>=1.15
  - threadpoolctl
  - typer
  - xarray
