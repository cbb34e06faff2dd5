SELECT * FROM lcrt_weights('{{ ref("cells") }}')
