<?xml version="1.0" encoding="UTF-8"?>
<!--
  Slices are dealt to the Gadgetron workers that GADGETRON_REMOTE_WORKER_COMMAND lists. Each worker needs a
  "holdstill serve" on its own port 9100. Gadgetron drops properties on the way, so give settings to those servers.
  Every slice estimates its own noise, and images stay in the raw data's units, so all share one scale.
  A lone slice can be corrected in-plane only; holdstill_distributed_stacks.xml keeps the head whole.
-->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <distributed>
      <readers>
        <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
        <reader><dll>gadgetron_core_readers</dll><classname>ImageReader</classname></reader>
      </readers>
      <writers>
        <writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer>
        <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
      </writers>
      <distributor>
        <dll>gadgetron_core_distributed</dll>
        <classname>AcquisitionDistributor</classname>
        <property name="parallel_dimension" value="slice"/>
      </distributor>
      <stream>
        <external>
          <connect port="9100"/>
          <configuration/>
        </external>
      </stream>
    </distributed>
  </stream>
</configuration>
