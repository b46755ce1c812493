# Slow switches beside a packet network, which works alongside them and takes the small collectives.
fabric:
  switches: 4
  port_bandwidth: 400Gbps
  reconfiguration_delay: 25ms
  fallback_bandwidth: 100Gbps
  max_hops: 1
  backend: mock
