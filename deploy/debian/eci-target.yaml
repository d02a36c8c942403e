# The service starts with this as it is, but caches in a file and serves no VM.
# /usr/share/doc/eci-target/deploy/host.yaml is an example with real devices.
# After a change: `systemctl reload eci-target` for VMs and cache settings, or else `restart`.

state_dir: /var/lib/eci-target/state
rpc_socket: /run/eci-target/eci.sock
vhost_dir: /run/eci-target/vhost
socket_group: kvm

cache:
  device: {path: /var/lib/eci-target/ssd.img, size: 1GiB}

vms: []
