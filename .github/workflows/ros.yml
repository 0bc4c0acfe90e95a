name: ROS 2
on: [push, pull_request]

jobs:
  build-and-test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy, kilted]
    container:
      image: ros:${{ matrix.distro }}-ros-base
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/slict2_ros
      - name: Build as a user would
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          sudo apt update && rosdep update && rosdep install --from-paths src --ignore-src -y
          PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install -r src/slict2_ros/requirements.txt
          colcon build && source install/setup.bash
          slict2 compile
      - name: Test
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          make -C src/slict2_ros test
