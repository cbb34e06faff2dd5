WITH replicates AS (SELECT * FROM lcrt_replicates('{{ ref("cells") }}'))
SELECT * FROM lcrt_jackknife('replicates')
