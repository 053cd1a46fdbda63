<?xml version="1.0" encoding="UTF-8"?>
<!--
  Gadgetron hands each scan to a running "holdstill serve" on port 9100, whose weights stay loaded.
  Keep at least one property: a single slice without any is taken for one share of a distributed scan.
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
    <external>
      <connect port="9100"/>
      <configuration>
        <property name="method" value="hybrid"/>
      </configuration>
    </external>
  </stream>
</configuration>
