"""ALTER EXTENSION UPDATE from each released version. test_stored_format.py checks the rows."""

import psycopg
import pytest

from sandbox.cluster import Cluster
from sandbox.installation import PROJECT, Installation, has_commit
from tests.operations.support import copy_for, copy_of, create_patients
from tests.operations.versions import EARLIER, UPDATE, dump_and_restore, restore, start_as
from tests.support import Database

FIRST_RELEASE = "62100f3"
OURS = "('dpfp'::regnamespace, 'dpfp_private'::regnamespace, 'dpfp_shares'::regnamespace)"
RIGHTS = "ARRAY(SELECT unnest(coalesce({}, acldefault({}, {})))::text ORDER BY 1)"
KIND = """CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char" """
OBJECTS = f"""
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name) FROM pg_depend
    WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'dpfp')
    UNION ALL SELECT pg_get_functiondef(oid), {RIGHTS.format("proacl", "'f'", "proowner")}::text FROM pg_proc
    WHERE proname ^@ 'dpfp' OR pronamespace IN {OURS}
    UNION ALL SELECT nspname, {RIGHTS.format("nspacl", "'n'", "nspowner")}::text FROM pg_namespace WHERE oid IN {OURS}
    UNION ALL SELECT concat_ws(' ', oid::regclass, reloptions, pg_get_viewdef(oid), pg_get_indexdef(oid)),
        {RIGHTS.format("relacl", KIND, "relowner")}::text
    FROM pg_class WHERE relnamespace IN {OURS}
    UNION ALL SELECT concat_ws(' ', attrelid::regclass, attnum, attname),
        concat_ws(' ', format_type(atttypid, atttypmod), attnotnull, attstorage, attacl, pg_get_expr(adbin, adrelid))
    FROM pg_attribute JOIN pg_class ON pg_class.oid = attrelid
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE relnamespace IN {OURS} AND attnum > 0
    UNION ALL SELECT evtname, concat_ws(' ', evtevent, evtfoid::regproc, evtenabled, evttags) FROM pg_event_trigger
    UNION ALL SELECT pg_get_triggerdef(oid), tgenabled::text FROM pg_trigger
    UNION ALL SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE connamespace IN {OURS}
    UNION ALL SELECT 'dumped ' || name::regclass, condition
    FROM pg_extension, unnest(extconfig, extcondition) AS config (name, condition) WHERE extname = 'dpfp'
    ORDER BY 1, 2
"""
PUBLIC_ROUTINES = "SELECT proname FROM pg_proc WHERE proname ^@ 'dpfp_' AND pronamespace = 'pg_catalog'::regnamespace"


@pytest.fixture(params=EARLIER, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def fresh(cluster, db):
    with cluster.database(f"{db.name}_fresh") as connection:
        yield Database(connection)


@pytest.fixture
def old(folder, cluster, db):
    """The recorded database, with that version's SQL."""
    start_as(folder, cluster, db)
    restore(folder / "database.dump", cluster, db)
    return db


def may_call(db, role):
    return set(db.column(f"{PUBLIC_ROUTINES} AND has_function_privilege(%s, oid, 'EXECUTE')", role))


def may_read(db, role):
    query = f"SELECT oid::regclass::text FROM pg_class WHERE relnamespace IN {OURS} AND relkind IN ('r', 'v', 'S')"
    return set(db.column(f"{query} AND has_table_privilege(%s, oid, 'SELECT')", role))


def test_it_gives_the_objects_and_privileges_of_a_fresh_installation(folder, cluster, db, fresh):
    start_as(folder, cluster, db)
    assert db.rows(OBJECTS) != fresh.rows(OBJECTS)
    db.run(UPDATE)
    assert db.rows(OBJECTS) == fresh.rows(OBJECTS)
    assert not db.said("WARNING")
    assert db.value("SHOW search_path") == '"$user", public'


def test_default_privileges_reach_nothing_new(folder, cluster, db, fresh, new_role):
    start_as(folder, cluster, db)
    role = new_role()
    for kind in ("TABLES", "SEQUENCES", "SCHEMAS"):
        db.run(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO {role}, PUBLIC")
    db.run(UPDATE)
    assert db.rows(OBJECTS) == fresh.rows(OBJECTS)


def test_grants_and_revokes_survive_the_update_and_a_dump(old, cluster, new_role, tmp_path):
    steward, deputy, analyst = new_role(), new_role(), new_role()
    names = old.column(PUBLIC_ROUTINES)
    routines = ", ".join([*names, "dpfp.call", "dpfp.dispatch"])
    old.run(
        f"""
        REVOKE EXECUTE ON ROUTINE {routines} FROM PUBLIC;
        GRANT EXECUTE ON ROUTINE {routines} TO {steward} WITH GRANT OPTION;
        SET ROLE {steward}; GRANT EXECUTE ON FUNCTION dpfp_share, dpfp_plan TO {deputy}; RESET ROLE;
        REVOKE SELECT ON dpfp.shares FROM PUBLIC; GRANT SELECT ON dpfp.shares TO {steward};
        GRANT SELECT ON dpfp_shares.members_steady TO {analyst};
        ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO {analyst};
        """
    )
    rights = f"""
        SELECT proname, {RIGHTS.format("proacl", "'f'", "proowner")} FROM pg_proc
        WHERE proname = ANY (%s) OR proname IN ('call', 'dispatch') ORDER BY 1
    """
    before, readable = old.rows(rights, names), may_read(old, analyst)
    assert "dpfp_shares.members_steady" in readable
    assert "dpfp.shares" not in readable

    def check():
        assert old.rows(rights, names) == before
        assert may_call(old, steward) == set(old.column(PUBLIC_ROUTINES))
        assert may_call(old, deputy) == {"dpfp_share", "dpfp_plan"}
        assert may_call(old, analyst) == set()
        assert may_read(old, analyst) == readable
        assert may_read(old, steward) >= may_read(old, "postgres") & {f"dpfp.{name}" for name in views}

    old.run(f"{UPDATE}; ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM {analyst}")
    views = old.column("SELECT viewname FROM pg_views WHERE schemaname = 'dpfp'")
    check()
    for name in set(old.column(PUBLIC_ROUTINES)) - set(names):
        assert old.said(f"the new function {name} is not open to every role")
    dump_and_restore(cluster, old, tmp_path)
    check()


def test_roles_that_had_grants_can_be_dropped_afterwards(old, new_role):
    role, routines = new_role(), ", ".join(old.column(PUBLIC_ROUTINES))
    old.run(f"GRANT EXECUTE ON ROUTINE {routines} TO {role}; {UPDATE}")
    old.run(f"REVOKE EXECUTE ON ROUTINE {routines} FROM {role}; DROP ROLE {role}")
    assert old.rows("SELECT FROM pg_roles WHERE rolname = %s", role) == []


def test_closing_an_owners_function_leaves_those_of_recipients_open(old, new_role):
    role, before = new_role(), set(old.column(PUBLIC_ROUTINES))
    old.run(f"REVOKE EXECUTE ON FUNCTION dpfp_share FROM PUBLIC; {UPDATE}")
    for_recipients = set(old.column(f"{PUBLIC_ROUTINES} AND proargnames[1] = 'view'"))
    assert may_call(old, role) == (before | for_recipients) - {"dpfp_share"}


def test_nothing_is_a_way_round_a_closed_dpfp_call(old, new_role):
    role = new_role()
    old.run(f"REVOKE EXECUTE ON FUNCTION dpfp.call, dpfp.dispatch FROM PUBLIC; {UPDATE}")
    calls = old.column(
        f"""
        SELECT format('%s %s(%s)', CASE prokind WHEN 'p' THEN 'CALL' ELSE 'SELECT * FROM' END, proname, (
            SELECT string_agg('NULL::' || replace(type::regtype::text, 'anycompatible', 'int'), ', ')
            FROM unnest(proargtypes) AS type
        ))
        FROM pg_proc WHERE proname IN ({PUBLIC_ROUTINES})
        """
    )
    assert len(calls) > 15
    old.run(f"SET ROLE {role}")
    for call in calls:
        with pytest.raises(psycopg.errors.InsufficientPrivilege, match="permission denied for function call"):
            old.run(call)


def test_what_users_built_on_the_functions_and_views_goes_on_working(old, cluster, tmp_path):
    old.run(
        """
        CREATE VIEW planned AS SELECT * FROM dpfp_plan('members', epsilon => 1);
        CREATE VIEW on_top AS SELECT column_name, epsilon FROM planned;
        CREATE MATERIALIZED VIEW bounds AS SELECT * FROM dpfp_bounds('members') WITH NO DATA;
        CREATE VIEW guess AS SELECT * FROM dpfp_denoise(NULL::dpfp_shares.members_steady);
        CREATE VIEW counts AS SELECT * FROM dpfp_estimate('dpfp_shares.members_steady', 'region');
        CREATE VIEW spent AS SELECT * FROM dpfp.budget WHERE source = 'members';
        CREATE FUNCTION give(name text) RETURNS regclass RETURN dpfp_share('members', name);
        CREATE FUNCTION guard(t regclass) RETURNS void BEGIN ATOMIC SELECT dpfp_protect(t, epsilon => 3); END;
        """
    )
    old.run(UPDATE)
    for name in old.column("SELECT proname FROM pg_proc WHERE proname ~ '^dpfp_.*(_\\d+){3}$'"):
        assert old.said(f"its old form stays as dpfp.{name}()")

    def check(name):
        assert old.value("SELECT epsilon FROM on_top WHERE column_name = 'region'") == 1
        old.run("REFRESH MATERIALIZED VIEW bounds")
        assert old.value("SELECT count(*) FROM bounds") == old.value("SELECT count(*) FROM dpfp_bounds('members')")
        assert old.value("SELECT count(*) FROM guess") == old.value("SELECT sum(observed) FROM counts") == 145
        assert old.value("SELECT give(%s)::text", name) == f"dpfp_shares.members_{name}"
        assert old.value("SELECT releases FROM spent") == 2
        create_patients(old, name)
        old.run("SELECT guard(%s)", name)
        assert old.value("SELECT epsilon FROM dpfp.sources WHERE source = %s", name) == 3

    check("updated")
    dump_and_restore(cluster, old, tmp_path)
    check("restored")


def test_a_server_that_ran_the_first_release_is_updated():
    """Unlike the tests above, this runs that version's Python, and so needs the history."""
    if not has_commit(FIRST_RELEASE):
        pytest.skip("this checkout lacks the commit of 0.1.0")
    with Installation(with_dpfp=False) as installation, Cluster(installation) as cluster:
        installation.install_commit(FIRST_RELEASE)
        with cluster.database("running") as connection:
            before = Database(connection)
            create_patients(before)
            copy = copy_for(before, "patients")
            before.run("CREATE TABLE found AS TABLE dpfp_shares.patients_sp_1; SELECT dpfp_enqueue('patients', '{b}')")

            installation.install(PROJECT)
            before.run(UPDATE)
            assert "reconnect" in before.refusal("SELECT dpfp_share('patients', 'c')").message_hint
            with cluster.connect("running") as reconnected:
                db = Database(reconnected)
                db.run("CALL dpfp_run_queue()")
                assert copy_of(db, "dpfp_shares.patients_sp_1") == copy
                assert db.column("SELECT recipient FROM dpfp_accuse('found')") == ["sp_1"]
                assert db.accused("TABLE dpfp_shares.patients_b") == ["b"]
                create_patients(db, "again")
                assert copy_for(db, "again") == copy
