# Slow switches beside a packet network, which carries whatever the planned circuits leave over.
fabric:
  switches: 4
  port_bandwidth: 400Gbps
  reconfiguration_delay: 25ms
  fallback_bandwidth: 100Gbps
