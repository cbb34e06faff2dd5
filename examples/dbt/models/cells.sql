SELECT * FROM lcrt_cells('{{ ref("visits") }}', 'cluster', 'period', 'trt', 'y')
