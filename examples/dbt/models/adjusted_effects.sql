SELECT * FROM lcrt_adjusted('{{ ref("visits") }}', 'cluster', 'period', 'trt', 'y', ['x1', 'x2'])
