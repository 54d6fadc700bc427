
-- With "per", the rows of one parent share a draw if their true values agree, so a copy shows which of them differ.
-- That gives values away if the rows are about different people. 0.2.0 inferred "per" for such rows, and a refresh can
-- add them to any release. This is SQL, and reads the release alone, so that an update can run it in any session.

-- Rows that share a draw have the same cell. One that is raised or lowered to another column keeps only the same slot,
-- which is the low 16 bits. The bits above are 0 for NULL.
CREATE FUNCTION dpfp_private.has_mixed_parent(release integer, marked integer, marking jsonb) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    stored text := 'dpfp_private.release_' || release;
    draw text := 'cell_' || marked || CASE WHEN marking -> 'relation' ? 'least' THEN ' & 65535' ELSE '' END;
    parent text[];
    mixed boolean;
BEGIN
    SELECT array_agg(CASE plan ->> 'action' WHEN 'key' THEN 'key_' ELSE 'value_' END || place) INTO parent
    FROM dpfp_private.columns WHERE release_id = release AND marking -> 'per' @> to_jsonb(place);
    EXECUTE format(
        'SELECT true FROM (TABLE %1$s UNION ALL TABLE %1$s_hidden) AS rows '
        'WHERE cell_%2$s >> 16 <> 0 AND num_nulls(%3$s) = 0 GROUP BY ROW(%3$s)::text HAVING min(%4$s) < max(%4$s) LIMIT 1',
        stored, marked, array_to_string(parent, ', '), draw
    ) INTO mixed;
    RETURN coalesce(mixed, false);
EXCEPTION WHEN undefined_column THEN  -- the parent's column was dropped along with its type, so no view shows it
    RETURN false;
END
$$;
COMMENT ON FUNCTION dpfp_private.has_mixed_parent IS 'Internal: whether the rows of some parent differ in a column';

-- Left out are a "per" that the owner declared, and one for the subject (place 0) or for the link that leads there.
CREATE FUNCTION dpfp_private.find_shared_draws(examined integer) RETURNS integer[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS $$
    SELECT coalesce(array_agg(marked.place ORDER BY marked.place), '{}')
    FROM dpfp_private.columns AS marked
    JOIN dpfp_private.releases ON releases.id = marked.release_id
    JOIN dpfp_private.sources ON sources.id = source_id
    CROSS JOIN LATERAL (
        SELECT coalesce((settings ->> 'columns')::jsonb, '{}') || dormant_columns, jsonb_agg(parent.plan -> 'name')
        FROM dpfp_private.columns AS parent
        WHERE parent.release_id = examined AND marked.plan #> '{marked_by,per}' @> to_jsonb(parent.place)
    ) AS given (options, parent_names)
    WHERE marked.release_id = examined AND CASE
        WHEN parent_names IS NULL OR jsonb_typeof(options -> (marked.plan ->> 'name') -> 'per') IN ('string', 'array')
            THEN false
        WHEN EXISTS (
            SELECT FROM jsonb_array_elements(links) AS link
            WHERE link @> '{"to_subject": true}' AND parent_names @> (link -> 'columns')
        ) THEN false
        ELSE dpfp_private.has_mixed_parent(examined, marked.place, marked.plan -> 'marked_by')
    END
$$;
COMMENT ON FUNCTION dpfp_private.find_shared_draws IS 'Internal: the columns in which different people may share a draw';

CREATE FUNCTION dpfp_private.warn_of_shared_draws(examined integer) RETURNS void
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    fault record;
    calls text;
BEGIN
    UPDATE dpfp_private.releases SET shared_draws = dpfp_private.find_shared_draws(id)
    WHERE id = examined AND shared_draws IS NULL;

    SELECT source.name, number, holder.name AS holder, spent.*,
        number = holder.release AND NOT source.details ? 'removed' AS is_shown,
        CASE WHEN source.dataset_id IS NULL THEN '' ELSE '_dataset' END AS suffix,
        (
            SELECT string_agg('"' || (plan ->> 'name') || '"', ', ' ORDER BY place) FROM dpfp_private.columns
            WHERE release_id = examined AND place = ANY (shared_draws)
        ) AS names
    INTO fault
    FROM dpfp_private.releases
    JOIN dpfp_private.all_sources AS source ON source.id = source_id
    JOIN dpfp_private.all_sources AS holder ON holder.id = coalesce(source.dataset_id, source.id)
    CROSS JOIN jsonb_to_record(holder.budget) AS spent (epsilon_copy float8, epsilon_pooled float8, max_epsilon float8)
    WHERE releases.id = examined AND shared_draws <> '{}';
    IF NOT FOUND THEN
        RETURN;
    END IF;

    -- One more release costs at most twice epsilon_copy.
    calls := format('dpfp_refresh%s(%L, reissue => true)', fault.suffix, fault.holder);
    IF fault.epsilon_pooled + 2 * fault.epsilon_copy > fault.max_epsilon THEN
        calls := format(
            'dpfp_set_budget%s(%L, max_epsilon => %s), %s',
            fault.suffix, fault.holder, ceil((fault.max_epsilon + 2 * fault.epsilon_copy) * 100) / 100, calls
        );
    END IF;
    RAISE WARNING 'in release % of %, rows that may be about different people share one draw: %',
        fault.number, fault.name, fault.names
    USING
        DETAIL = 'A copy shows which rows differ from the rest of their group, and that can give their true values away. '
            'Epsilon does not hold for those columns, and copies that have left stay as they are.',
        HINT = CASE WHEN fault.is_shown
            THEN format('To give each row a draw of its own, which spends budget, call %s.', calls)
            ELSE 'No view shows that release any more. Take those values as disclosed to its recipients.' END;
END
$$;
COMMENT ON FUNCTION dpfp_private.warn_of_shared_draws IS 'Internal: warns of a release in which people share a draw';
