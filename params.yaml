# Every setting, at its default. A missing key takes its default too. docs/settings.md explains each.
# What holds for one recording goes into sequences/<name>.yaml.

dataset:                       # for the report, the dataset card and Croissant
  name:
  description:
  creator:
  license:
  url:                         # of this project's git repository
  authors: []                  # each a name, or {name: ..., affiliation: ..., orcid: ...}
  citation:                    # of the paper, as BibTeX or as text
  doi:                         # of the dataset

filters:                       # 0 switches one off; the stored events stay unfiltered
  hot_pixel_ratio: 10          # a pixel is hot if it fires this many times as often as its neighbours
  flicker_hz: [100, 120]       # twice the mains frequency; [] for none
  refractory_us: 0             # least time between two events of one pixel
  background_us: 0             # an event needs a neighbouring one this recent; try 5000
  neighbourhood_events: 0      # TUMTraf Event's eq. 9: least events in the box below; the paper takes 30
  neighbourhood_radius_px: 5
  neighbourhood_us: 5000

event_images:                  # back-to-back windows from the first event on
  windows_ms: [10, 20, 30]
  style: grey                  # grey | polarity (red and blue)

triplets:                      # at each frame: event image, frame in the event view, and their blend
  window_ms: 5
  anchor: end                  # start | middle | end: which point of the window lies at mid-exposure
  period_ms: 40                # between samples, in a sequence without frames
  rgb_weight: 0.5              # in the blend
  image_format: jpeg           # jpeg | png; event images are always PNG
  jpeg_quality: 95

# More pictures at each sample: grey, polarity, counts, time_surface, voxel_grid, histogram, ranges.
# With options: {kind: voxel_grid, name: voxels, window_ms: 50, anchor: end, bins: 5}; also decay_ms and ranges_ms.
representations: []

calibration:                   # for rigs that have no calibration file and are no DAVIS
  method: correlation          # correlation | clusters (TUMTraf Event's)
  max_error_px: 1.5            # a worse calibration is refused
  instance_weights:            # an Ultralytics segmentation model, for clusters
  lens: auto                   # none: fit no lens distortion without a target
  parallax: auto               # none: leave the parallax of cameras side by side uncorrected
  grid: auto                   # undistorted | raw; auto keeps a lens whose undoing would lose over a quarter of the view
  rigs:                        # the sequences that calibrate a rig, as in {gantry: [noon]}; by default its first
    mast: [morning]  # demo

labels:
  detector: auto               # yolo | onnx | huggingface | motion | none; auto goes by weights or model, else motion
  weights:                     # path of a .pt or .onnx file, or the name of an Ultralytics model
  model:                       # or a Hugging Face detector's name or folder, such as facebook/detr-resnet-50
  masks:                       # outlines from facebook/sam2.1-hiera-tiny, or from Ultralytics' -seg weights
  names: []                    # an ONNX file's classes in its order, if it does not name them
  confidence: auto             # 0.6 with the offline tracker, else the papers' 0.8
  classes:                     # the dataset's classes, each with the detector's other names for it
    pedestrian: [person]
    bicycle: []
    car: []
    motorcycle: []
    bus: []
    truck: []
    trailer: []
  image_size: auto             # the network's input; auto goes up from 640 while that finds more objects
  tiles: auto                  # across the frame, for small objects; auto tries them where image_size is auto
  device: auto                 # a GPU if there is one | cpu | cuda for any free GPU | one such as cuda:0
  batch: 8
  stride: auto                 # detect in every nth frame; auto takes about 10 a second, and more where in doubt
  policy: tracks               # tracks | threshold (the papers': each box by its own confidence)
  tracker: offline             # offline (uses the whole recording) | emot | sort
  confident_frames: 2          # a track is kept whole if this many of its boxes reach the confidence
  weak_confidence: 0.15        # boxes below this are not tracked
  max_gap_ms: auto             # gaps in a track are filled up to this length: 1500 with offline, else 300
  event_detector: auto         # yolo | clusters | none; labels sequences without frames, and feeds fusion
  event_weights:
  event_confidence: 0.3
  fusion: none                 # none | slf | stlf: TUMTraf Event's late fusion, in place of the policy
  fusion_confidence: 0.3       # of RGB boxes that enter it
  fusion_distance_px: 50
  fusion_event_weight: 0.4
  fusion_trust: 0.77           # stlf keeps a box that events never saw only above this
  # Flags that keep a sample out of the splits, as missing_events and repeated_frame always do:
  # dark, overexposed, doubtful_label, unlabelled_motion, unsupported_label.
  exclude: []

lidar:
  sweeps: 11                   # fused around each frame
  min_range_m: 2               # nearer points are the vehicle itself
  max_depth_m: 80
  use_imu: true                # for the odometry, where a sequence has one
  adjust_poses: true           # adjust a file's poses if the sweeps show them to be off
  max_pose_error_m: 0.05       # a sweep whose pose may move a point 10 m away by more gives no labels
  drop_moving: true            # leave no trails behind moving objects
  follow_moving: true          # give them depth and flow of their own, where their motion is clear
  moving_age_ms: 15            # where it is not, they get depth only if measured this near to the frame's time
  drop_hidden: true
  reference: auto              # none | stereo | model; auto takes a sequence's own maps, else the weights, else none
  reference_weights:           # an Ultralytics depth model, or an ONNX file such as Metric3D
  reference_input: bytes       # what the ONNX model takes: bytes (0 to 255) | unit (0 to 1) | imagenet
  reference_tolerance: 0.2     # a label further than this fraction from the reference is dropped
  night_fusion: auto           # always | never; auto fuses events into dark frames before the reference
  night_weights:               # an ONNX enhancer or E2VID model, in place of the built-in fusion
  refine: false                # the stated mounting is a guess: mend errors from 0.3 degrees and 5 ms on

splits:
  by: time                     # time: blocks within each sequence; sequence: whole ones, pinned in splits/
  fractions: {train: 0.7, val: 0.15, test: 0.15}
  stratify: []                 # with `by: sequence`, tags to balance, as in [time, area]
  gap_s: 0.5                   # between blocks; it grows to cover event windows, clips and LiDAR windows
  clip_frames: 3
  rules: []                    # these come first, as in [{tags: {time: night}, split: test}]
  sequences:                   # and before them these, as in {north: val}
    morning: train  # demo
    evening: val  # demo
    night: test  # demo
    noon: test  # demo
    ride: val  # demo

anonymise:                     # blurs faces and plates in the dataset's pictures; see docs/publishing.md
  enabled: false
  events: true                 # also shuffles the events in those places
  face_confidence: 0.2
  face_weights:                # a CenterFace model as ONNX; by default the one of the `deface` package
  plate_weights:               # an Ultralytics detector of number plates
  box_confidence: 0.15         # a detector's boxes from this score on are blurred in part, like the labels:
  people: [pedestrian, person, people, rider, cyclist]  # the head
  vehicles: [car, van, bus, truck, trailer, vehicle]    # the band that holds a plate
  either: [object, bicycle, motorcycle]                 # both
  hold_ms: 500                 # a blur stays this long where its object is missed

# openlabel, yolo, coco, tumtraf, mot, emot, dsec, dsec-mod, cosec, prophesee, kitti.
# With options: {format: yolo, images: event, labels: moving, window_ms: 10}. The defaults are fused and all.
exports: [openlabel, yolo]

publish:
  withhold: []                 # splits whose labels `evmill publish` keeps back, such as [test]

baselines:                     # for `evmill baseline NAME`; a plain build trains nothing
  size: small                  # small (trains on two cores) | paper
  steps:                       # of training; by default, what suits the size
  device: auto
  workers: 0                   # processes that load data
  seed: 0
  split: test                  # the one that is scored; choose settings on val
  yolo_weights:                # to start event-yolo and fused-yolo from; by default from scratch
  window_ms: 20                # emot: one of event_images.windows_ms
  mcd: true                    # emot: MCD blocks, or plain residual ones
  motion_cues: true            # emot: Hybrid-SORT's cues, or ByteTrack alone
  modality: both               # renet and ramnet: both | rgb | events
  ranges_ms:                   # renet: three event ranges; by default the exposure, twice that, and the frame period
  fusion: bdc                  # renet: bdc | bdc-channel | bdc-spatial | early | late | concat | senet | cbam | ecanet | efnet
  aggregation: e-tma           # renet: e-tma | stacked | single
  backbones:                   # renet: two of timm's ResNets, fetched with ImageNet weights; see docs/baselines.md

# Settings of your plug-ins' steps, as in {sharpness: {least_variance: 50}}; see docs/extending.md.
steps: {}

# Simulated sequences, as in {street: {seconds: 3, seed: 1, time: night}}; see docs/simulation.md.
simulate:
  morning: {seconds: 8, seed: 0, rig: mast, traffic: light, frame_lens: [-0.12, 0.02], baseline_m: 0.15}  # demo
  noon: {seconds: 2, seed: 3, rig: mast, traffic: light, frame_lens: [-0.12, 0.02], baseline_m: 0.15, encoding: evt2}  # demo
  evening: {seconds: 1, seed: 5, rig: mast, traffic: light, frame_lens: [-0.12, 0.02], baseline_m: 0.15}  # demo
  night: {seconds: 1.5, seed: 7, rig: mast, traffic: light, frame_lens: [-0.12, 0.02], baseline_m: 0.15, time: night, sync: trigger}  # demo
  ride: {seconds: 0.6, seed: 2, scene: drive, frame_hz: 10}  # demo
