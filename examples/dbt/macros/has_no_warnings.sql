{# Brings an analysis's warnings to the attention of whoever reads dbt's log. #}
{% test has_no_warnings(model) %}
  SELECT DISTINCT warnings FROM {{ model }} WHERE warnings IS NOT NULL
{% endtest %}
