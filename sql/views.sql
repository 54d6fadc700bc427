
-- What a role can read: the sources it owns. Each view is a security barrier, so a function in a WHERE clause never
-- sees another owner's rows.

CREATE VIEW dpfp_private.all_sources AS
SELECT
    source.id, source.format, source.settings, source.release, source.recipients, source.max_recipients,
    source.max_epsilon, source.budget, source.protected_at,
    class.oid AS relation,
    CASE
        WHEN source.dataset_id = source.id THEN source.name
        WHEN class.oid IS NULL THEN source.name || ' (dropped)'
        WHEN namespace.nspname = 'public' THEN pg_catalog.format('%I', class.relname)
        ELSE pg_catalog.format('%I.%I', namespace.nspname, class.relname)
    END AS name,
    coalesce(
        class.relowner,
        (  -- a dataset moves only with all its members, but for those that were both removed and dropped
            SELECT pg_catalog.min(coalesce(relowner, last.oid, 0))
            FROM dpfp_private.sources AS member
            LEFT JOIN dpfp_private.links ON source_id = member.id
            LEFT JOIN pg_catalog.pg_class ON pg_class.oid = relation
            LEFT JOIN pg_catalog.pg_roles AS last ON rolname = member.owner
            WHERE member.dataset_id = source.id AND member.id <> source.id
                AND (relowner IS NOT NULL OR NOT member.details ? 'removed')
            HAVING pg_catalog.count(DISTINCT coalesce(relowner, last.oid, 0)) = 1
        ),
        (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = source.owner),
        0
    ) AS owner,
    source.dataset_id, source.details
FROM dpfp_private.sources AS source
LEFT JOIN dpfp_private.links AS link ON link.source_id = source.id
LEFT JOIN pg_catalog.pg_class AS class ON class.oid = link.relation
LEFT JOIN pg_catalog.pg_namespace AS namespace ON namespace.oid = class.relnamespace;

CREATE VIEW dpfp_private.own_sources AS
SELECT * FROM dpfp_private.all_sources WHERE pg_catalog.pg_has_role(owner, 'USAGE');

CREATE VIEW dpfp.sources WITH (security_barrier) AS
SELECT
    source.name AS source, source.relation::regclass, pg_catalog.pg_get_userbyid(source.owner) AS owner,
    source.settings ->> 'scheme' AS scheme, release.epsilon, release.key_columns, source.release, release.rows,
    release.hidden_rows, coalesce(dataset.recipients, source.recipients) AS recipients, source.protected_at,
    release.marked_at, source.format, source.id AS source_id, dataset.name AS dataset,
    coalesce((source.settings ->> 'realistic')::boolean, false) AS realistic,
    CASE
        WHEN source.details ? 'removed' THEN 'removed'
        WHEN source.details @> '{"subject": true}' THEN 'subject'
        WHEN source.details @> '{"public": true}' THEN 'public'
        WHEN dataset.id IS NOT NULL THEN 'private'
    END AS part,
    dataset.details ->> 'dates' AS dates, (dataset.details ->> 'pseudonyms')::boolean AS pseudonyms
FROM dpfp_private.own_sources AS source
LEFT JOIN dpfp_private.sources AS dataset ON dataset.id = source.dataset_id
JOIN dpfp_private.releases AS release ON release.source_id = source.id AND release.number = source.release;
COMMENT ON VIEW dpfp.sources IS 'The protected tables, by themselves and in datasets, each with its current release';

CREATE VIEW dpfp.columns WITH (security_barrier) AS
SELECT source.name AS source, summary.*, "column".place AS ordinal_position, source.id AS source_id,
    dataset.name AS dataset
FROM dpfp_private.own_sources AS source
LEFT JOIN dpfp_private.sources AS dataset ON dataset.id = source.dataset_id
JOIN dpfp_private.releases AS release ON release.source_id = source.id AND release.number = source.release
    AND NOT source.details ? 'removed'
JOIN dpfp_private.columns AS "column" ON "column".release_id = release.id
CROSS JOIN pg_catalog.jsonb_to_record(
    CASE WHEN "column".withheld THEN pg_catalog.jsonb_build_object(
        'column_name', "column".summary -> 'column_name', 'mechanism', 'omit', 'epsilon', "column".summary -> 'epsilon',
        'epsilon_full_range', "column".summary -> 'epsilon_full_range', 'note', 'was shown earlier in this release'
    ) ELSE "column".summary END
) AS summary (
    column_name text, mechanism text, domain text, domain_source text, epsilon float8, sensitivity numeric,
    epsilon_full_range float8, expected_changed float8, note text
)
ORDER BY source.id, "column".place;
COMMENT ON VIEW dpfp.columns IS 'What the current release does to each column, and what that guarantees';

CREATE VIEW dpfp.shares WITH (security_barrier) AS
SELECT
    source.name AS source, share.recipient, share.number AS sequence_number,
    CASE WHEN source.dataset_id IS NULL THEN pg_catalog.to_regclass(pg_catalog.format('dpfp_shares.%I', share.view_name))
    END AS view,
    share.first_release, share.last_release, share.shared_at, share.shared_by, share.revoked_at,
    source.id AS source_id,
    CASE WHEN source.dataset_id = source.id THEN pg_catalog.to_regnamespace(pg_catalog.quote_ident(share.view_name)) END
        AS schema
FROM dpfp_private.own_sources AS source
JOIN dpfp_private.shares AS share ON share.source_id = source.id;
COMMENT ON VIEW dpfp.shares IS 'Who was given which source, and when';

CREATE VIEW dpfp.svt_trials WITH (security_barrier) AS
SELECT
    source.name AS source, share.recipient, trial, share.densities[trial] AS density, share.threshold,
    trial = share.trials AS accepted, share.shared_at AS "time", share.shared_by AS role, source.id AS source_id
FROM dpfp_private.own_sources AS source
JOIN dpfp_private.shares AS share ON share.source_id = source.id
CROSS JOIN pg_catalog.generate_series(1, share.trials) AS trial;
COMMENT ON VIEW dpfp.svt_trials IS 'Every fingerprint tried for a recipient. Not to be shown to recipients';

CREATE VIEW dpfp.budget WITH (security_barrier) AS
SELECT
    source.name AS source, source.recipients, source.release AS releases, budget.*, source.id AS source_id,
    (source.details #>> '{person, 0}')::float8 AS epsilon_person_median,
    (source.details #>> '{person, 1}')::float8 AS epsilon_person_worst
FROM dpfp_private.own_sources AS source
CROSS JOIN pg_catalog.jsonb_to_record(source.budget) AS budget (
    epsilon_copy float8, epsilon_pooled float8, epsilon_nominal float8, delta float8, max_recipients integer,
    max_epsilon float8, epsilon_full_range float8, epsilon_row float8
)
WHERE coalesce(source.dataset_id, source.id) = source.id;
COMMENT ON VIEW dpfp.budget IS 'The privacy loss of each table and dataset so far, and its limits';

CREATE VIEW dpfp.budget_changes WITH (security_barrier) AS
SELECT
    source.name AS source, change.max_recipients, change.max_epsilon, change.changed_at AS "time",
    change.changed_by AS role, source.id AS source_id, 'set limits' AS action, NULL::text[] AS recipients,
    NULL::integer AS releases, NULL::float8 AS epsilon_pooled
FROM dpfp_private.own_sources AS source
JOIN dpfp_private.budget_changes AS change ON change.source_id = source.id
UNION ALL
SELECT
    gone.name, budget.max_recipients, budget.max_epsilon, gone.forgotten_at, gone.forgotten_by, gone.source_id,
    'forget', gone.recipients, gone.releases, budget.epsilon_pooled
FROM dpfp_private.forgotten AS gone
CROSS JOIN pg_catalog.jsonb_to_record(gone.budget) AS budget (
    max_recipients integer, max_epsilon float8, epsilon_pooled float8
)
WHERE pg_catalog.pg_has_role(coalesce((SELECT oid FROM pg_catalog.pg_roles WHERE rolname = gone.owner), 0), 'USAGE');
COMMENT ON VIEW dpfp.budget_changes IS 'Every change of limits, and every forgotten source with what it had spent';

CREATE VIEW dpfp.accusations WITH (security_barrier) AS
SELECT
    inquiry.id AS inquiry, inquiry.leaked, source.name AS source, finding.recipient, finding.log10_p,
    finding.bits_matched, finding.bits_recovered, finding.rows_matched, finding.release, inquiry.false_accusation,
    inquiry.reason, finding.evidence, inquiry.asked_at AS "time", inquiry.asked_by AS role, finding.source_id
FROM dpfp_private.inquiries AS inquiry
LEFT JOIN dpfp_private.findings AS finding ON finding.inquiry_id = inquiry.id
LEFT JOIN dpfp_private.own_sources AS source ON source.id = finding.source_id
WHERE source.id IS NOT NULL OR finding.source_id IS NULL AND pg_catalog.pg_has_role(
    coalesce((SELECT oid FROM pg_catalog.pg_roles WHERE rolname = inquiry.asked_by), 0), 'USAGE'
);
COMMENT ON VIEW dpfp.accusations IS 'Every leak examined: a row for each accused, or a row with the reason for none';

CREATE VIEW dpfp.queue WITH (security_barrier) AS
SELECT
    job.id, job.source, CASE WHEN job.recipient IS NULL THEN 'refresh' ELSE 'share' END AS action, job.recipient,
    job.grant_to, job.status, job.result, job.error, job.enqueued_at, job.enqueued_by, job.finished_at
FROM dpfp_private.queue AS job
WHERE pg_catalog.pg_has_role(
    coalesce((SELECT oid FROM pg_catalog.pg_roles WHERE rolname = job.enqueued_by), 0), 'USAGE'
);
COMMENT ON VIEW dpfp.queue IS 'Shares and refreshes waiting for dpfp_run_queue(), and what became of earlier ones';
