# Fast switches: they can change their circuits many times within a step.
fabric:
  switches: 4
  port_bandwidth: 400Gbps
  reconfiguration_delay: 7us
  fallback_bandwidth: none
  max_hops: 1
  backend: mock
