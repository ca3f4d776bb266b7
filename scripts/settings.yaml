# What each setting means, for docs/settings.md. Its keys, values and defaults come from workflow/evmill/config/, and
# `make docs` fails if the keys here differ from those. `_about` introduces a section.

introduction: |
  [`params.yaml`](#paramsyaml) holds the settings of the whole dataset. [`sequences/<name>.yaml`](#a-sequences-settings)
  says what evmill cannot detect in one recording. A key that is missing or empty takes its default, and an unknown key is
  an error that names the nearest one.

  ```yaml
  # params.yaml
  labels: {weights: yolov8n.pt}
  exports: [coco, {format: yolo, images: event}]
  ```

  ```yaml
  # sequences/north.yaml
  rig: gantry
  events: {path: events.raw, size: [640, 480]}
  sync: trigger
  ```

  A recording may also carry these keys in a `sequence.yaml` inside its folder. `sequences/<name>.yaml` lies in git, and wins
  over it key by key. In both, paths start from the sequence's folder, and `none` leaves a sensor out, as in `lidar: none`.
  A sensor's path may be a file, a folder, a pattern or a [list of parts](recordings.md#a-stream-in-parts).

params:
  steps: "The settings of your [plug-ins' steps](extending.md#a-step), by the step's name"
  dataset:
    _about: What the report, the dataset card, Croissant and the [citation files](publishing.md#the-paper) say about the dataset.
    name: The dataset's name
    description: What it holds, in a sentence or two
    creator: The lab or company that made it
    license: Its licence, such as `CC-BY-4.0`
    url: The address of the project's git repository. One with a password or a token in it is refused
    authors: "Each a name, or `{name: ..., affiliation: ..., orcid: ...}`"
    citation: The paper to cite, as BibTeX or as text
    doi: The dataset's DOI
  filters:
    _about: The [filters](recordings.md#filters) of events. 0 switches one off. The stored events stay unfiltered.
    hot_pixel_ratio: A pixel is hot if it fires this many times as often as its neighbours
    flicker_hz: The frequencies at which lamps flicker, which are twice that of the mains. `[]` switches this filter off
    refractory_us: The least time between two events of one pixel
    background_us: An event needs a neighbouring event that is this recent. Try 5000
    neighbourhood_events: An event needs this many others near it. TUMTraf Event takes 30
    neighbourhood_radius_px: How near those must be in the image
    neighbourhood_us: How near those must be in time
  event_images:
    _about: "[Images of the events](recordings.md#event-images) in fixed windows, back to back from the first event on."
    windows_ms: The windows' lengths. Each gives a series of images
    style: Black and white on grey, or red and blue on white
  triplets:
    _about: "The three images of each sample: its event image, its frame on the same pixels, and their blend."
    window_ms: The event image holds the events of this long a time
    anchor: The point of that window that lies at the middle of the frame's exposure
    period_ms: The time between samples, in a sequence without frames
    rgb_weight: The frame's share in the blend
    image_format: The format of frames and blends. Event images are always PNG
    jpeg_quality: The quality of those JPEGs
  representations:
    _about: A list of [further event images](recordings.md#event-images) to make at each sample. It is empty by default.
    kind: The kind of image
    name: The name to read it by, if not that of its kind
    window_ms: The length of its window
    anchor: The point of the window that lies at the sample's time. By default `end`, and `middle` for `ranges`
    bins: The number of time slices of `voxel_grid` and `histogram`
    decay_ms: The time constant of `time_surface`
    ranges_ms: The three windows of `ranges`. By default the exposure, twice that, and the frame period
  calibration:
    _about: How rigs are [calibrated](calibration.md).
    method: The method for rigs that have no calibration file and are no DAVIS. `clusters` is TUMTraf Event's
    max_error_px: A calibration with a larger error is refused, and the mask ends where its error bound passes this
    instance_weights: An Ultralytics segmentation model, for `clusters`
    lens: "`none` fits no lens distortion without a target"
    parallax: "`none` leaves the parallax of cameras side by side uncorrected"
    grid: Whether samples are undistorted. `auto` keeps a lens whose undoing would lose over a quarter of the view
    rigs: "The sequences that calibrate each rig, as in `{gantry: [noon]}`. By default, the rig's first"
  labels:
    _about: How [boxes and tracks](labels.md) are made.
    detector: "`yolo`, `onnx`, `huggingface`, `motion`, `none`, or a plug-in's. `auto` goes by `weights` or `model`, and takes `motion` without them"
    weights: The path of a `.pt` or `.onnx` file, or the name of an Ultralytics model
    model: The name or folder of a Hugging Face detector, such as `facebook/detr-resnet-50`
    masks: A model that [outlines](labels.md#masks) each boxed object
    names: An ONNX file's classes in its order, if it does not name them
    classes: The dataset's classes, each with the detector's other names for it
    confidence: The score from which a detection is sure. `auto` is 0.6 with the offline tracker, and else the papers' 0.8
    image_size: The network's input size, a multiple of 32. `auto` goes up from 640 while that finds more objects
    tiles: The number of tiles across the frame, for small objects. `auto` tries them where `image_size` is `auto`
    stride: The detector sees every nth frame. `auto` [chooses the frames](labels.md#what-the-network-sees)
    device: "`cpu`, `mps`, `cuda` for any free GPU, or one such as `cuda:0`. `auto` takes a GPU if there is one"
    batch: The number of images that the network takes at once
    policy: Whether whole tracks are kept or dropped, or each box by its own score, as in the papers
    tracker: "`offline` uses the whole recording. The others are EMOT's tracker and SORT"
    confident_frames: A track is kept whole if this many of its boxes reach `confidence`
    weak_confidence: Boxes below this score are not tracked
    max_gap_ms: Gaps in a track are filled up to this length. `auto` is 1500 with the offline tracker, and else 300
    event_detector: It labels sequences without frames, and feeds `fusion`. `auto` is `yolo` with `event_weights`, and else `clusters`, unless `detector` is `none`
    event_weights: Ultralytics weights for event images
    event_confidence: The least score of the event detector's boxes
    fusion: TUMTraf Event's late fusion of both detectors, in place of `policy`
    fusion_confidence: The least score of the frames' boxes that enter the fusion
    fusion_distance_px: Two boxes whose centres are this near are taken for one object
    fusion_event_weight: The share of the event detector's box in a blended one
    fusion_trust: "`stlf` keeps a box that the events never saw only above this score"
    exclude: The [flags](labels.md#flags) that keep a sample out of the splits. `missing_events` and `repeated_frame` do so unasked
  lidar:
    _about: How [depth and flow](lidar.md) are made.
    sweeps: The number of sweeps that are fused around each frame
    min_range_m: Nearer points are taken for the vehicle itself
    max_depth_m: Further points give no label
    use_imu: Use a sequence's IMU for the odometry
    adjust_poses: Adjust a file's poses if the sweeps show them to be off
    max_pose_error_m: A sweep gives no labels if its pose's error may move a point 10 m away by more than this
    drop_moving: Leave no trails behind moving objects
    follow_moving: Give moving objects depth and flow of their own, where their motion is clear
    moving_age_ms: Where it is not clear, they get depth only from points measured this near to the frame's time
    drop_hidden: Drop the points that the camera cannot see behind nearer ones
    reference: The source of the dense depth that checks the points. `auto` takes a sequence's own maps, else `reference_weights`, else none
    reference_weights: An Ultralytics depth model, or an ONNX file such as Metric3D
    reference_input: "What that ONNX model takes: values from 0 to 255, from 0 to 1, or normalised as for ImageNet"
    reference_tolerance: A label is dropped if it differs from the reference by more than this fraction
    night_fusion: Whether frames are enhanced with their events before the reference is made. `auto` does so for dark ones
    night_weights: An ONNX enhancer or E2VID model, in place of the built-in enhancement
    refine: The stated mounting is only a guess, so mend its errors from 0.3 degrees and 5 ms on
  splits:
    _about: How the samples are [divided](dataset.md#splits) into train, val and test.
    sequences: "Splits by the sequence's name, as in `{north: val}`. These come first"
    rules: "Splits by tags, as in `[{tags: {time: night}, split: test}]`. These come next"
    by: "How the other sequences are divided: each into blocks of time, or as whole sequences"
    fractions: Each split's share. They add up to 1
    stratify: "With `by: sequence`, the tags to balance, as in `[time, area]`"
    gap_s: The gap between two blocks. It grows to cover event windows, clips and LiDAR windows
    clip_frames: The length of the clips that the gap must cover
  anonymise:
    _about: "[Blurs faces and number plates](publishing.md#anonymising). `anonymise: true` switches it on, and so does a section without `enabled`."
    enabled: Whether to anonymise
    events: Also shuffle the events in the blurred places
    face_confidence: Faces from this score on are blurred
    face_weights: A CenterFace model as ONNX. By default, that of the `deface` package
    plate_weights: An Ultralytics detector of number plates
    box_confidence: Plates from this score on are blurred, and so are parts of a detector's boxes
    people: The classes whose head is blurred
    vehicles: The classes whose lower half is blurred, since it may hold a plate
    either: The classes that get both
    hold_ms: A blur stays this long where its object is missed
  exports:
    _about: A list of [exports](exports.md#exports), each of which becomes a folder. By default, `[openlabel, yolo]`.
    format: One of the [built-in formats](exports.md#exports), or a plug-in's
    images: Blends, event images or frames
    labels: All boxes (also `L-RGB`), or only those of moving objects (also `L-EB`)
    window_ms: Export the fixed windows of this length, in place of the samples. It is one of `event_images.windows_ms`
  publish:
    _about: What `evmill publish` leaves out.
    withhold: The splits whose labels stay back, for a [benchmark](publishing.md#a-benchmark)
  baselines:
    _about: How `evmill baseline` [trains](baselines.md). A plain build trains nothing.
    size: "`small` trains on two cores, and `paper` is for a GPU"
    steps: The number of training steps. By default, what suits the size
    device: As `labels.device`
    workers: The number of processes that load data
    seed: The training's random seed
    split: The split that is scored. Choose settings on `val`
    yolo_weights: The weights that the YOLO baselines start from. By default they start from scratch
    window_ms: "`emot`: the length of its windows, one of `event_images.windows_ms`"
    mcd: "`emot`: use MCD blocks, and not plain residual ones"
    motion_cues: "`emot`: track with Hybrid-SORT's cues, and not with ByteTrack alone"
    modality: "`renet` and `ramnet`: the sensors that the network sees"
    ranges_ms: "`renet`: its three event windows. By default the exposure, twice that, and the frame period"
    fusion: "`renet`: how it joins frames and events"
    aggregation: "`renet`: how it joins the three windows"
    backbones: "`renet`: two of timm's ResNets, for frames and for events, fetched with ImageNet weights"
  simulate:
    _about: "[Simulated sequences](simulation.md), by name, as in `{street: {seconds: 3, time: night}}`. Each takes these keys."
    scene: "`drive` puts the rig on a car, with a spinning 32-beam LiDAR"
    seconds: The recording's length
    seed: It draws the traffic and the noise
    time: The lighting. Lamps flicker at night
    traffic: "`light` has fewer cars and walkers, and no trucks or buses"
    stereo: Add a second pair of cameras
    rig: As for a real sequence
    calibration: "`file` supplies the true calibration. Drives and stereo rigs always get it"
    sync: "`trigger` and `estimate` give the frames a clock of their own"
    encoding: The encoding of the event file
    event_size: The event sensor's width and height
    frame_size: The frames' width and height
    frame_lens: OpenCV's k1 and k2, for a focal length of half the image's diagonal. `[-0.25, 0.06]` is a wide lens. Pixels that no ray reaches are black
    event_lens: The same for the event camera
    baseline_m: How far the event camera stands to the right of the frame camera
    road: On a drive, `rough` shakes the rig by about 1° and 2 cm, at 0.5 to 6 Hz
    imu: Give a drive a 200 Hz IMU, with noise, bias and stamps that are 7 ms late
    poses: "`false` leaves a drive's poses to evmill's odometry"
    frame_hz: The frame rate
    step_ms: Events are interpolated between pictures that are this far apart

sequence:
  rig: Sequences of one rig share a [calibration](calibration.md). By default, each sequence is its own rig
  tags: "Names and values for splits, scores and the report, as in `{time: day, area: city}`"
  right: The `events`, `frames` and `mask` of a stereo rig's second side
  triplets: This sequence's own values for the keys of [`triplets`](#triplets)
  gnss: A GNSS receiver's table. It takes the keys of [`imu`](#imu-of-a-sequence)
  accept: The [checks](checks.md#overruling-a-stop) that you overrule
  events:
    _about: The [event camera's recording](recordings.md).
    path: Where the events are
    stream: &stream The topic, group, number or camera, in a container that has several. A part of the name, such as `left`, is enough
    size: The sensor's width and height, where neither the file nor the calibration states them
    time_unit: &unit The unit of the times, where the file does not tell
    columns: The columns of a table without a header, as in `[x, y, p, t]`. `_` is a column to leave out
    encoding: A Prophesee file's encoding, where its header does not say
    polarity: "`inverted` swaps brighter and darker"
    subpixels: The coordinates count this many steps a pixel. Each event goes to its nearest pixel, as those with fractions do unasked
    max_gap_s: The longest pause in the events that is real
    keep_good_part: &good Use a cut file up to the cut, and allow more [glitches](recordings.md#repairs-and-limits)
    flip: &flip The mirroring that puts a [mirrored camera](calibration.md#mirrored-and-turned-cameras) right
    turn: &turn The turn that puts the camera right, in degrees clockwise, after the flip
  frames:
    _about: The [frame camera's recording](recordings.md).
    path: Where the frames are
    stream: *stream
    timestamps: A list with one time for each frame, perhaps beside an index, a file name or an exposure
    time_unit: *unit
    time_column: &column The time's heading, or its column's number from 1. By default, the column that is headed like a time, or else the only one that rises
    rate_hz: The frame rate, in place of timestamps
    times: "`recorded` takes a bag's times of recording in place of the images' stamps. `event_files` takes the start of the event file that has each frame's number"
    stamp: The point of the exposure that a time marks
    exposures: A file with the start and the end of each exposure
    exposure_us: One length for all exposures
    readout_us: A [rolling shutter's](calibration.md#rolling-shutters) time from the first row to the last
    bit_depth: The bits in use in 16-bit frames. Without this or `levels`, one mapping to 8 bits is fitted to all frames, and a narrow range is stretched
    levels: The values of black and of white in 16-bit frames
    bayer: The colour pattern. A mosaic is refused without it, since nothing tells red from blue. `none` keeps it grey
    orientation: "`upright` applies EXIF orientation and a video's rotation, as by default. `stored` keeps the sensor's pixels, which a calibration made on those needs. Frames of mixed orientation need one of the two"
    keep_good_part: *good
    flip: *flip
    turn: *turn
  lidar:
    _about: The LiDAR's [sweeps and poses](sensors.md).
    path: The folder, bag or pcap
    stream: The topic, where a bag has several
    timestamps: A list of the sweeps' times. Without this or `rate_hz`, they come from the file names, or else from the points
    time_unit: *unit
    time_column: *column
    rate_hz: The sweeps a second, in place of timestamps
    stamp: The point of a sweep that its time marks, if its points' times are on another clock
    clock: &clock The clock that the times are on
    columns: Names for the columns of bare arrays, such as `[x, y, z, intensity, t]`
    metres_per_unit: 0.001 for points in millimetres
    poses: A [pose file](sensors.md#poses)
    poses_stream: The poses' topic in a bag
    poses_of: The sensor whose path the poses are
    reference_depth: A folder of [your own depth maps](lidar.md#reference-depth), named like the frames
    trust_extrinsic: Accept a `frame_T_lidar` that looks inverted
    keep_good_part: *good
  imu:
    _about: The [IMU's table](sensors.md#imu-and-gnss).
    path: A text table or a bag
    stream: The topic, where a bag has several
    time_unit: *unit
    time_column: *column
    clock: *clock
  sync:
    _about: How the frames get [onto the events' clock](recordings.md#time).
    method: They share it, match trigger pulses, are estimated from the scene, or carry GNSS time
    offset_us: It is added to the frames' times, also after `trigger` and `pps`. For `estimate` it is a first guess
    max_offset_s: "`estimate`: how far to search around `offset_us`"
    channel: "`trigger`: the channel of the pulses in the event recording"
    edge: "`trigger`: the point of a pulse that marks its frame"
    active_low: "`trigger`: a pulse pulls the line low"
    first_pulse: "`trigger`: the number of the first frame's pulse, from 0"
  pps:
    _about: A pulse per second in the event recording, which ties the events' clock to GNSS time.
    first_second: The second that the first pulse marks, as Unix time or like `2024-05-17T13:02:25Z`
    channel: The channel of the pulses
    active_low: A pulse pulls the line low
  calibration:
    _about: "Where the rig's [calibration](calibration.md) comes from. `calibration: identity` and `calibration: targetless` are short for those methods."
    path: A calibration file, in [evmill's format](calibration.md#from-a-file) or [another tool's](sensors.md#calibration-files)
    method: "`identity` says that both cameras share their pixels. `targetless` keeps only a file's intrinsics, and measures the rest"
    frame_camera: The frame camera's name in that file, or a file of its own
    event_camera: The same for the event camera
    right_frame_camera: The same for a stereo rig's right frame camera
    right_event_camera: The same for its right event camera
    board_corners: The inner corners of a [checkerboard](calibration.md#with-a-checkerboard), across and down
    square_m: The side of one of its squares. A checkerboard needs this
  trim:
    _about: The [part of the recording to keep](recordings.md#trim-and-mask), counted from its first event, or from its first frame if it has no events.
    start_s: Where the kept part starts
    end_s: Where it ends
  mask:
    _about: The [places to hide](recordings.md#trim-and-mask) from each camera.
    frames: Boxes as `[left, top, width, height]` in the frames' raw pixels, or an image that is black where pixels are hidden
    events: The same in the event camera's raw pixels
  labels:
    _about: A file of [boxes to import](exports.md#importing-labels), which takes the detector's place.
    path: The file or folder
    format: By default, the content tells
    view: Whose pixels the boxes are in. By default `event` for timed boxes, or if only that camera's shape fits, and else `frame`
    classes: Names for the class numbers, or a benchmark's table. By default the list beside the file, and then the benchmark's own table
    ignore: Classes to leave out
    part: One video, subfolder or camera of a file that has several. By default the one with the sequence's name or frames, and of cameras the first
    size: The size of the images that were labelled, if they were stretched. By default the file's. Boxes on scaled copies are scaled, and another shape is refused
    origin: The coordinate of the image's edge, for MOT and VOC. By default 1 for MOT, and 0 for VOC and for CVAT's MOT
    first_frame: The file's [number](exports.md#which-frame-a-box-belongs-to) for the recording's first frame
    gaps: What frames without a box are. By default, [the format tells](exports.md#which-frame-a-box-belongs-to)
    time_unit: The unit of timed boxes' times
    time_offset_us: It is added to [those times](exports.md#boxes-with-times)
