# Two containers in one slot.
#
#   docker pull busybox
#   slotwise agent examples/containers/edge.yaml
#   curl http://127.0.0.1:8080/upstream/docs/quick-start.md
name: containers
capacity: 1
defaults:
  container:
    image: busybox
    port: 8000
    command: /bin/busybox httpd -f -p ${PORT} -h /www
services:
  docs: {container: {volumes: "../../docs:/www:ro"}}
  proto: {container: {volumes: "../../proto:/www:ro"}, evict: pause}
