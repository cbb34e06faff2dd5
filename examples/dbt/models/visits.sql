SELECT cluster, period, trt, y FROM read_csv('{{ var("visits_file") | replace("'", "''") }}')
