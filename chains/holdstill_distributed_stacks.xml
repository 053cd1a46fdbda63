<?xml version="1.0" encoding="UTF-8"?>
<!--
  Whole stacks, one for each repetition, are dealt to the Gadgetron workers that GADGETRON_REMOTE_WORKER_COMMAND lists.
  Gadgetron begins each scan at the first of them, so make that command "holdstill workers HOST:PORT HOST:PORT ...",
  which lists them from the next one every time.
  To deal out contrasts or sets, change parallel_dimension. Each worker needs a "holdstill serve" on its own port 9100.
  Gadgetron drops properties on the way, so give settings to those servers.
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
        <property name="parallel_dimension" value="repetition"/>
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
