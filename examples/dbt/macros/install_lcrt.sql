{# The text of the macro file, for a pre-hook to run. #}
{% macro install_lcrt() %}
  {% if execute %}
    {{ run_query("SELECT content FROM read_text('" ~ var("lcrt_macros") | replace("'", "''") ~ "')").rows[0][0] }}
  {% endif %}
{% endmacro %}
