site_name: napari-blurkit
nav:
  - index.md
  - focus.md
  - maps.md
  - measures.md
  - psf.md
  - deblur.md
  - video.md
  - motion.md
  - coded.md
  - files.md
  - scripting.md
  - large-data.md
  - benchmarks.md
  - architecture.md
