# The library versions of Gadgetron 4.7.2's own image, with the oldest torch that Holdstill admits.
channels:
  - conda-forge
dependencies:
  - python=3.10
  - numpy=1.26.4
  - scipy=1.13.1
  - hdf5=1.10.6
  - pytorch=2.4.0=cpu_mkl*
  - packaging=24.0
  # These build h5py, as conda-forge has no 3.7.0 for that HDF5.
  - cython<3
  - pkgconfig
  - pip
  - setuptools<70
  - wheel
