-- Fails when a period has gained or lost visits since it was summarized. Then run: dbt build --full-refresh
SELECT period, stored.visits AS summarized, counted.visits
FROM {{ ref("period_summaries") }} AS stored
FULL JOIN (SELECT period, count(*) AS visits FROM {{ ref("visits") }} GROUP BY period) AS counted USING (period)
WHERE stored.visits IS DISTINCT FROM counted.visits
