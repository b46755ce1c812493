# Slow switches: circuits pay only when they can stay up for a whole step, or many.
fabric:
  switches: 8
  port_bandwidth: 400Gbps
  reconfiguration_delay: 15ms
  fallback_bandwidth: none
  max_hops: 1
  backend: mock
