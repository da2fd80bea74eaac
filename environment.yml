# From the top of the repository: conda env create -f environment.yml
name: fe_resum
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - cffi
  - mpmath
  - numpy>=2
  - scipy>=1.13
  - h5py
  - python-gmsh
  - meshio
  - matplotlib-base
  - pyvista
  - tqdm
  - pip
  - pip:
      - --editable .
