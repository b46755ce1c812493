# Slow switches that hold their circuits, while racks relay for each other. A site must install the routes.
fabric:
  switches: 8
  port_bandwidth: 400Gbps
  reconfiguration_delay: 15ms
  fallback_bandwidth: none
  max_hops: 3
  backend: mock
