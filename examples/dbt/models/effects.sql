WITH replicates AS (SELECT * FROM lcrt_replicates('{{ ref("cells") }}')),
     estimates AS (SELECT * FROM lcrt_jackknife('replicates'))
SELECT * FROM lcrt_intervals('estimates')
