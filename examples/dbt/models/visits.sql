SELECT cluster, period, trt, y, x1, x2 FROM read_csv('{{ var("visits_file") | replace("'", "''") }}')
