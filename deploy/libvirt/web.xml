<!-- A guest that boots from the VM "web" of the target. To move an existing guest, copy the
     memoryBacking and disk elements into it with `virsh edit`. It takes libvirt 7.1 or later. -->
<domain type="kvm">
  <name>web</name>
  <memory unit="GiB">2</memory>
  <vcpu>2</vcpu>

  <!-- The target reads and writes the guest's memory directly. -->
  <memoryBacking>
    <source type="memfd"/>
    <access mode="shared"/>
  </memoryBacking>

  <os>
    <type arch="x86_64" machine="q35">hvm</type>
    <boot dev="hd"/>
  </os>
  <features>
    <acpi/>
  </features>

  <devices>
    <disk type="vhostuser" device="disk" snapshot="no">
      <!-- No more queues than the VM's `queues` in the target's configuration. -->
      <driver name="qemu" type="raw" queues="2"/>
      <source type="unix" path="/run/eci-target/vhost/web">
        <!-- While the target restarts, the guest's requests wait instead of failing. -->
        <reconnect enabled="yes" timeout="1"/>
      </source>
      <target dev="vda" bus="virtio"/>
    </disk>
    <console type="pty"/>
  </devices>
</domain>
