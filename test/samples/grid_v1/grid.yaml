image: grid.png
mode: trinary
resolution: 0.05
origin: [-1.2, 3.4, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
slict2_grid_version: 1
floor_height_m: -0.6
rig_heights_m: [0.0, 0.1]
