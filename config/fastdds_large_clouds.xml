<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS's shared-memory segment is 0.5 MB, and one Ouster cloud is 3 to 12 MB, so most best-effort
  clouds are lost. The segment belongs to the sender, so it is the DRIVER that needs this file.

  Every process that reads this file takes a segment. One holds the largest cloud (128 x 2048 points),
  and four fit in the 64 MB of /dev/shm that Docker gives.

  Name no network transport here. ROS adds its own, which ROS_LOCALHOST_ONLY holds to this machine.
  One from this file would not be held.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>13631488</segment_size>
      <port_queue_capacity>2048</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
