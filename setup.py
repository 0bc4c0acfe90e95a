from glob import glob

from setuptools import find_packages, setup

NAME = "slict2_ros"

setup(
    name=NAME,
    version="0.1.0",
    description="Real-time continuous-time lidar-inertial odometry (SLICT2) for ROS 2",
    license="MIT",
    python_requires=">=3.10",
    # The presets also go inside the package, where they are found without ROS's index.
    packages=[*find_packages(include=[f"{NAME}*"], exclude=[f"{NAME}.config"]), f"{NAME}.config"],
    package_dir={f"{NAME}.config": "config"},
    package_data={
        f"{NAME}.config": ["*.yaml", "*.xml"],
        f"{NAME}.files.page": ["*.css", "*.js"],
        f"{NAME}.pipeline": ["kernels.txt"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/hook", ["resource/commands.dsv"]),
        *((f"share/{NAME}/{folder}", glob(f"{folder}/*.*")) for folder in ("launch", "config", "rviz")),
    ],
    install_requires=[
        "numpy>=1.21.5",
        "scipy>=1.8",
        "numba>=0.57,<0.69",  # the newest that is tested
        "rosbags>=0.9.23",  # ouster-sdk insists on that release, and reading works with it. The demo needs 0.11.9.
        "mcap>=1.6",
        "lz4",
        "backports.zstd; python_version < '3.14'",
        "PyYAML",
        "tqdm",
        "matplotlib",
        "pillow",
        "open3d-cpu; sys_platform == 'linux' and platform_machine == 'x86_64'",
    ],
    extras_require={
        "ouster": ["ouster-sdk>=1.0"],
        "velodyne": ["velodyne-decoder>=3.1"],
        "las": ["laspy[lazrs]>=2.5", "pyproj>=3.3"],
        "bz2": ["indexed_bzip2>=1.6"],
        "rerun": ["rerun-sdk>=0.47"],
        "test": ["pytest", "hypothesis"],
    },
    entry_points={"console_scripts": [f"slict2 = {NAME}.cli.main:main", f"synchronizer = {NAME}.nodes.main:main"]},
    zip_safe=False,
)
