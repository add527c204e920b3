name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: sudo sh scripts/system-packages
      - run: sudo apt-get update && sudo apt-get install -y --no-install-recommends mrtrix3
      - run: bash .ci/run
  image:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: docker build -t spindoctor-fx .
      - name: Run as a stranger, in a read-only image, without the compiler
        run: >
          docker run --rm --read-only --tmpfs /tmp -u 12345 -e CC=none spindoctor-fx
          mpirun -n 2 spindoctor-fx run /opt/spindoctor-fx/meshes/three_layer_cylinder.toml -o /tmp/out
