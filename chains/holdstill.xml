<?xml version="1.0" encoding="UTF-8"?>
<!--
  Gadgetron starts Holdstill for each scan. It takes raw readouts and whitens them itself, so no storage server
  is needed. Series 1 is the image to read and series 2 the uncorrected one, as floats on one scale.
  Add the property integer_images for a scanner. AutoScale would give each image a scale of its own.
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
      <execute name="holdstill_gadgets" target="correct_motion" type="python"/>
      <configuration>
        <property name="method" value="hybrid"/>
      </configuration>
    </external>
  </stream>
</configuration>
