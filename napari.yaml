name: napari-blurkit
display_name: Blurkit
visibility: public
categories: ["Image Processing", "Measurement", "Transformations", "IO"]
contributions:
  commands:
    - id: napari-blurkit.focus_dock
      title: Focus stack
      python_name: napari_blurkit.plugin.docks.focus:FocusDock
    - id: napari-blurkit.sheet_dock
      title: Sheet
      python_name: napari_blurkit.plugin.docks.sheet:SheetDock
    - id: napari-blurkit.heights_dock
      title: Heights
      python_name: napari_blurkit.plugin.docks.heights:HeightsDock
    - id: napari-blurkit.maps_dock
      title: Blur map
      python_name: napari_blurkit.plugin.docks.maps:MapsDock
    - id: napari-blurkit.measure_dock
      title: Measure
      python_name: napari_blurkit.plugin.docks.measure:MeasureDock
    - id: napari-blurkit.psf_dock
      title: PSF
      python_name: napari_blurkit.plugin.docks.psf:PsfDock
    - id: napari-blurkit.deblur_dock
      title: Deblur
      python_name: napari_blurkit.plugin.docks.deblur:DeblurDock
    - id: napari-blurkit.video_dock
      title: Video
      python_name: napari_blurkit.plugin.docks.video:VideoDock
    - id: napari-blurkit.motion_dock
      title: Motion
      python_name: napari_blurkit.plugin.docks.motion:MotionDock
    - id: napari-blurkit.coded_dock
      title: Coded exposure
      python_name: napari_blurkit.plugin.docks.coded:CodedDock
    - id: napari-blurkit.batch_dock
      title: Batch
      python_name: napari_blurkit.plugin.docks.batch:BatchDock
    - id: napari-blurkit.read
      title: Open lazily, with calibration
      python_name: napari_blurkit.plugin.files:reader_for
    - id: napari-blurkit.write_one
      title: Save with calibration
      python_name: napari_blurkit.plugin.writer:write_one
    - id: napari-blurkit.write_channels
      title: Save layers as channels
      python_name: napari_blurkit.plugin.writer:write_channels
    - id: napari-blurkit.sample_tissue
      title: Tissue z-stack
      python_name: napari_blurkit.plugin.samples:tissue
    - id: napari-blurkit.sample_fluorescence
      title: Fluorescence z-stack
      python_name: napari_blurkit.plugin.samples:fluorescence
    - id: napari-blurkit.sample_confocal
      title: Confocal z-stack
      python_name: napari_blurkit.plugin.samples:confocal
    - id: napari-blurkit.sample_time_lapse
      title: Confocal time-lapse
      python_name: napari_blurkit.plugin.samples:time_lapse
    - id: napari-blurkit.sample_widefield
      title: Widefield z-stack
      python_name: napari_blurkit.plugin.samples:widefield
    - id: napari-blurkit.sample_widefield_beads
      title: Widefield beads
      python_name: napari_blurkit.plugin.samples:widefield_beads
    - id: napari-blurkit.sample_layers
      title: Two-layer z-stack
      python_name: napari_blurkit.plugin.samples:layers
    - id: napari-blurkit.sample_sheets
      title: Two-sheet z-stack
      python_name: napari_blurkit.plugin.samples:sheets
    - id: napari-blurkit.sample_part
      title: Machined part z-stack
      python_name: napari_blurkit.plugin.samples:part
    - id: napari-blurkit.sample_uneven
      title: Partly focused section
      python_name: napari_blurkit.plugin.samples:uneven
    - id: napari-blurkit.sample_chart
      title: Edge chart
      python_name: napari_blurkit.plugin.samples:chart
    - id: napari-blurkit.sample_beads
      title: Bead z-stack
      python_name: napari_blurkit.plugin.samples:beads
    - id: napari-blurkit.sample_shaken
      title: Shaken photograph
      python_name: napari_blurkit.plugin.samples:shaken
    - id: napari-blurkit.sample_turbulent
      title: Turbulent video
      python_name: napari_blurkit.plugin.samples:turbulent
    - id: napari-blurkit.sample_streak
      title: Straight streak
      python_name: napari_blurkit.plugin.samples:streak
    - id: napari-blurkit.sample_spin
      title: Turn of 6 degrees
      python_name: napari_blurkit.plugin.samples:spin
    - id: napari-blurkit.sample_rolled
      title: Shake with a roll
      python_name: napari_blurkit.plugin.samples:rolled
    - id: napari-blurkit.sample_pan
      title: Blurred pan
      python_name: napari_blurkit.plugin.samples:pan
    - id: napari-blurkit.sample_hybrid
      title: Blurred picture and fast video
      python_name: napari_blurkit.plugin.samples:hybrid
    - id: napari-blurkit.sample_objects
      title: Moving objects
      python_name: napari_blurkit.plugin.samples:objects
    - id: napari-blurkit.sample_bracket
      title: Exposure bracket (times 1 4 16)
      python_name: napari_blurkit.plugin.samples:bracket
    - id: napari-blurkit.sample_pair
      title: Blurred and noisy pair
      python_name: napari_blurkit.plugin.samples:pair
    - id: napari-blurkit.sample_smear
      title: Smeared object
      python_name: napari_blurkit.plugin.samples:smear
    - id: napari-blurkit.sample_swept
      title: Parabolic sweep
      python_name: napari_blurkit.plugin.samples:swept
    - id: napari-blurkit.sample_masked
      title: Masked video
      python_name: napari_blurkit.plugin.samples:masked
    - id: napari-blurkit.sample_crops
      title: Blurred crops and their gallery
      python_name: napari_blurkit.plugin.samples:crops

  widgets:
    - command: napari-blurkit.focus_dock
      display_name: Focus stack
    - command: napari-blurkit.sheet_dock
      display_name: Sheet
    - command: napari-blurkit.heights_dock
      display_name: Heights
    - command: napari-blurkit.maps_dock
      display_name: Blur map
    - command: napari-blurkit.measure_dock
      display_name: Measure
    - command: napari-blurkit.psf_dock
      display_name: PSF
    - command: napari-blurkit.deblur_dock
      display_name: Deblur
    - command: napari-blurkit.video_dock
      display_name: Video
    - command: napari-blurkit.motion_dock
      display_name: Motion
    - command: napari-blurkit.coded_dock
      display_name: Coded exposure
    - command: napari-blurkit.batch_dock
      display_name: Batch

  menus:
    napari/layers/project:
      - command: napari-blurkit.focus_dock
      - command: napari-blurkit.sheet_dock
    napari/layers/data:
      - command: napari-blurkit.batch_dock
    napari/layers/filter:
      - command: napari-blurkit.deblur_dock
      - command: napari-blurkit.motion_dock
      - command: napari-blurkit.coded_dock
    napari/layers/register:
      - command: napari-blurkit.video_dock
    napari/layers/measure:
      - command: napari-blurkit.heights_dock
      - command: napari-blurkit.maps_dock
      - command: napari-blurkit.measure_dock
      - command: napari-blurkit.psf_dock

  readers:
    - command: napari-blurkit.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.lsm", "*.stk", "*.png", "*.jpg", "*.jpeg", "*.bmp", "*.webp",
         "*.apng", "*.mpo", "*.dng", "*.cr2", "*.cr3", "*.nef", "*.nrw", "*.arw", "*.orf", "*.raf", "*.rw2", "*.pef", "*.srw",
         "*.zarr", "*.nd2", "*.czi", "*.lif", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.ser",
         "*.mp4", "*.mov", "*.m4v", "*.avi", "*.mkv", "*.webm"]

  writers:
    # A name with no ending gets the first one. It is napari's own, since this writer can be picked in its place.
    - command: napari-blurkit.write_one
      display_name: Image with calibration
      layer_types: [image]
      filename_extensions: [".tif", ".tiff", ".ome.tif", ".ome.tiff", ".ome.zarr", ".zarr", ".png", ".jpg", ".jpeg", ".mkv", ".avi", ".mp4", ".mov", ".webm"]
    - command: napari-blurkit.write_channels
      display_name: Layers as channels
      layer_types: [image+]
      filename_extensions: [".ome.tif", ".ome.tiff", ".tif", ".tiff", ".ome.zarr", ".zarr"]

  sample_data:
    - key: tissue
      display_name: Tissue z-stack (RGB)
      command: napari-blurkit.sample_tissue
    - key: fluorescence
      display_name: Fluorescence z-stack (2 channels)
      command: napari-blurkit.sample_fluorescence
    - key: confocal
      display_name: Confocal z-stack (2 channels)
      command: napari-blurkit.sample_confocal
    - key: time_lapse
      display_name: Confocal time-lapse (2 channels)
      command: napari-blurkit.sample_time_lapse
    - key: widefield
      display_name: Widefield z-stack (for deconvolution)
      command: napari-blurkit.sample_widefield
    - key: widefield_beads
      display_name: Widefield beads (for its PSF)
      command: napari-blurkit.sample_widefield_beads
    - key: layers
      display_name: Two-layer z-stack
      command: napari-blurkit.sample_layers
    - key: sheets
      display_name: Two-sheet z-stack (epithelium)
      command: napari-blurkit.sample_sheets
    - key: part
      display_name: Machined part z-stack (for heights)
      command: napari-blurkit.sample_part
    - key: uneven
      display_name: Partly focused section (RGB)
      command: napari-blurkit.sample_uneven
    - key: chart
      display_name: Edge chart
      command: napari-blurkit.sample_chart
    - key: beads
      display_name: Bead z-stack
      command: napari-blurkit.sample_beads
    - key: shaken
      display_name: Shaken photograph
      command: napari-blurkit.sample_shaken
    - key: turbulent
      display_name: Turbulent video
      command: napari-blurkit.sample_turbulent
    - key: streak
      display_name: "Motion: straight streak"
      command: napari-blurkit.sample_streak
    - key: spin
      display_name: "Motion: turn of 6 degrees"
      command: napari-blurkit.sample_spin
    - key: rolled
      display_name: "Motion: shake with a roll"
      command: napari-blurkit.sample_rolled
    - key: pan
      display_name: "Motion: blurred pan"
      command: napari-blurkit.sample_pan
    - key: hybrid
      display_name: "Motion: blurred picture and fast video"
      command: napari-blurkit.sample_hybrid
    - key: objects
      display_name: "Motion: moving objects"
      command: napari-blurkit.sample_objects
    - key: bracket
      display_name: "Motion: exposure bracket (times 1 4 16)"
      command: napari-blurkit.sample_bracket
    - key: pair
      display_name: "Motion: blurred and noisy pair"
      command: napari-blurkit.sample_pair
    - key: smear
      display_name: "Coded: smeared object"
      command: napari-blurkit.sample_smear
    - key: swept
      display_name: "Coded: parabolic sweep"
      command: napari-blurkit.sample_swept
    - key: masked
      display_name: "Coded: masked video"
      command: napari-blurkit.sample_masked
    - key: crops
      display_name: "Coded: blurred crops and their gallery"
      command: napari-blurkit.sample_crops
