name: ROS 2
on: [push, pull_request]

jobs:
  build-and-test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy]
    container:
      image: ros:${{ matrix.distro }}-ros-base
      options: --shm-size 1g
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/slict2_ros
      - name: Build as a user would
        run: |
          apt-get update && apt-get install -y python3-pip python3-venv
          rosdep update && rosdep install --from-paths src --ignore-src -y
          PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install "numpy<2" numba rosbags
          source /opt/ros/${{ matrix.distro }}/setup.bash
          colcon build
          source install/setup.bash
          for file in src/slict2_ros/launch/*.launch.py; do ros2 launch slict2_ros "$(basename "$file")" --show-args; done
      - name: Test
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          make -C src/slict2_ros test
