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
  - python-gmsh>=4.14
  - c-compiler
  - h5netcdf>=1.4
  - h5py>=3.11
  - manifold3d>=4.0
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - nibabel>=5.2
  - numpy>=2.1
  - pillow>=11
  - pint>=0.24.4
  - pip
  - pydantic>=2.9
  - pymetis>=2025.2
  - pyvista>=0.46
  - rich>=13
  - scipy>=1.15
  - shapely>=2.1
  - threadpoolctl>=3.5
  - tifffile>=2025.1.10
  - typer>=0.16
  - vtk>=9.5
  - xarray>=2025.9.1
  - pip:
