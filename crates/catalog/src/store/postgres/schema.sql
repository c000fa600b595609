-- Layout 1 of a catalog in PostgreSQL. docs/formats.md describes the tables.

-- Every commit locks this one row, so revisions rise in the order of the commits.
CREATE TABLE regrow_state (
    layout integer NOT NULL,
    history bigint NOT NULL,
    revision bigint NOT NULL,
    -- The transaction that has last written this row, unless the row has come from a dump.
    writer xid NOT NULL
);
INSERT INTO regrow_state VALUES (1, 0, 0, pg_current_xact_id()::xid);

-- A crash or a promotion empties an unlogged table. After a copy of the files the server has
-- another start, and after a dump the row has another writer.
CREATE UNLOGGED TABLE regrow_marker (
    started timestamptz NOT NULL,
    database oid NOT NULL,
    writer xid NOT NULL
);

-- The history is null while the database may have gone back in time.
CREATE VIEW regrow_now AS
SELECT revision, (
    SELECT history FROM regrow_marker AS marker
    WHERE started = pg_postmaster_start_time() AND marker.writer = marker.xmin
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
) AS history
FROM regrow_state;

CREATE TABLE regrow_leases (
    id bigint PRIMARY KEY,
    call bigint NOT NULL,
    revisions bigint[]
);

-- The room that is left in each page lets a count change without its index.
CREATE TABLE regrow_counts (
    space bytea PRIMARY KEY,
    count bigint NOT NULL
) WITH (fillfactor = 30);

CREATE TABLE regrow_rows (
    revision bigint NOT NULL,
    lease bigint,
    key bytea NOT NULL,
    value bytea NOT NULL
) PARTITION BY RANGE (key);

-- Each space that grows with the store has a table of its own. The rest are mostly queues, which
-- must be vacuumed often, and so must not wait for a large table. Each has a primary key of its
-- own, since `pg_restore --clean` cannot drop one that is inherited.
CREATE TABLE regrow_rows_rest PARTITION OF regrow_rows (PRIMARY KEY (key)) DEFAULT
    WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_cost_delay = 0);
DO $$
DECLARE
    part record;
BEGIN
    FOR part IN SELECT * FROM (VALUES
        ('records', 'blobs/', 'bodies0'),
        ('copies', 'copies.', 'copies/'),
        ('due', 'due/', 'due0'),
        ('objects', 'heads.', 'heads/'),
        ('columns', 'held.', 'held/'),
        ('histories', 'histories/', 'histories0'),
        ('references', 'refs/', 'refs0'),
        ('segments', 'schedules/', 'segments0'),
        ('states', 'states/', 'states0'),
        ('versions', 'versions/', 'versions0')
    ) AS parts (name, first, beyond) LOOP
        EXECUTE format(
            'CREATE TABLE %I PARTITION OF regrow_rows (PRIMARY KEY (key)) FOR VALUES FROM (%L) TO (%L)
                WITH (autovacuum_vacuum_scale_factor = 0.05)',
            'regrow_rows_' || part.name, part.first, part.beyond
        );
    END LOOP;
END $$;

-- The first row of each read is the history and the revision.
CREATE FUNCTION regrow_get(keys bytea[], spaces bytea[])
RETURNS TABLE (number bigint, revision bigint, value bytea) STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT now.history, now.revision, NULL::bytea FROM regrow_now AS now;
    IF cardinality(keys) > 0 THEN
        RETURN QUERY
        SELECT wanted.number, stored.revision, stored.value
        FROM unnest(keys) WITH ORDINALITY AS wanted (key, number)
        JOIN regrow_rows AS stored USING (key);
    END IF;
    IF cardinality(spaces) > 0 THEN
        RETURN QUERY
        SELECT -wanted.number, stored.count, NULL::bytea
        FROM unnest(spaces) WITH ORDINALITY AS wanted (space, number)
        JOIN regrow_counts AS stored USING (space);
    END IF;
END $$;

CREATE FUNCTION regrow_scan(first bytea, beyond bytea, most bigint)
RETURNS TABLE (number bigint, revision bigint, value bytea, key bytea) STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT now.history, now.revision, NULL::bytea, NULL::bytea FROM regrow_now AS now;
    RETURN QUERY
    SELECT NULL::bigint, stored.revision, stored.value, stored.key FROM regrow_rows AS stored
    WHERE stored.key >= first AND stored.key < beyond ORDER BY stored.key LIMIT most;
END $$;

-- Returns the latest revision, which nobody else can change until the commit.
CREATE FUNCTION regrow_lock(own_history bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    now regrow_now;
BEGIN
    IF current_setting('synchronous_commit') NOT IN ('on', 'remote_apply') THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    PERFORM FROM regrow_state FOR UPDATE;
    SELECT * INTO STRICT now FROM regrow_now;
    IF now.history IS DISTINCT FROM own_history THEN
        RAISE 'the history has changed' USING ERRCODE = 'RG001';
    END IF;
    RETURN now.revision;
END $$;

-- A null value deletes, and a null revision leaves the write out. No key may come twice.
CREATE FUNCTION regrow_write(
    keys bytea[], contents bytea[], revisions bigint[], are_new boolean[], own_lease bigint
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    emptied bytea[];
BEGIN
    WITH writes AS MATERIALIZED (
        SELECT *, CASE WHEN key >= 'sessions/' AND key < 'sessions0' THEN own_lease END AS lease
        FROM unnest(keys, contents, revisions, are_new) AS given (key, value, revision, is_new)
        WHERE revision IS NOT NULL
    ), removed AS (
        DELETE FROM regrow_rows AS stored USING writes
        WHERE stored.key = writes.key AND writes.value IS NULL AND NOT writes.is_new
        RETURNING stored.key
    ), changed AS (
        UPDATE regrow_rows AS stored
        SET revision = writes.revision, lease = writes.lease, value = writes.value FROM writes
        WHERE stored.key = writes.key AND writes.value IS NOT NULL AND NOT writes.is_new
        RETURNING stored.key
    ), added AS (
        INSERT INTO regrow_rows SELECT revision, lease, key, value FROM writes
        WHERE value IS NOT NULL AND key NOT IN (SELECT key FROM changed)
        RETURNING key
    ), counted AS (
        INSERT INTO regrow_counts AS stored
        SELECT substring(key FOR position('/'::bytea IN key)), sum(change)
        FROM (SELECT key, 1 FROM added UNION ALL SELECT key, -1 FROM removed) AS changes (key, change)
        GROUP BY 1 HAVING sum(change) <> 0
        ON CONFLICT (space) DO UPDATE SET count = stored.count + excluded.count
        RETURNING space, count
    )
    SELECT array_agg(space) INTO emptied FROM counted WHERE count = 0;
    IF emptied IS NOT NULL THEN
        DELETE FROM regrow_counts WHERE space = ANY (emptied);
    END IF;
END $$;

-- Commits transactions of which none reads or writes what an earlier one writes. Each gets its
-- revision, or null if a guard has failed. A call that is repeated only gets its answer again.
CREATE FUNCTION regrow_commit(
    own_history bigint, own_lease bigint, own_call bigint, least_revision bigint, transactions integer,
    guard_owners integer[], guard_keys bytea[], guard_revisions bigint[],
    range_owners integer[], range_firsts bytea[], range_beyonds bytea[],
    write_owners integer[], write_keys bytea[], write_values bytea[], writes_are_new boolean[],
    OUT granted bigint[], OUT leases bigint[], OUT calls bigint[]
) LANGUAGE plpgsql AS $$
DECLARE
    latest bigint := greatest(regrow_lock(own_history), least_revision);
    last_call bigint;
    failed integer[];
BEGIN
    IF own_call = 0 THEN
        INSERT INTO regrow_leases VALUES (own_lease, 0, '{}') ON CONFLICT DO NOTHING;
    END IF;
    SELECT call, revisions INTO last_call, granted FROM regrow_leases WHERE id = own_lease;
    IF last_call IS NULL OR last_call > own_call THEN
        RAISE 'the lease has ended' USING ERRCODE = 'RG002';
    ELSIF transactions = 0 THEN
        granted := '{}';
    ELSIF last_call < own_call THEN
        failed := ARRAY(
            SELECT owner
            FROM unnest(guard_owners, guard_keys, guard_revisions) AS guard (owner, key, revision)
            WHERE revision IS DISTINCT FROM
                (SELECT stored.revision FROM regrow_rows AS stored WHERE stored.key = guard.key)
        );
        IF cardinality(range_owners) > 0 THEN
            failed := failed || ARRAY(
                SELECT owner
                FROM unnest(range_owners, range_firsts, range_beyonds) AS guard (owner, first, beyond)
                WHERE EXISTS (SELECT FROM regrow_rows WHERE key >= first AND key < beyond)
            );
        END IF;
        granted := ARRAY(
            SELECT CASE WHEN owner <> ALL (failed) THEN latest + owner END
            FROM generate_series(1, transactions) AS owner
        );
        PERFORM regrow_write(
            write_keys, write_values,
            ARRAY(SELECT granted[owner] FROM unnest(write_owners) AS owner),
            writes_are_new, own_lease
        );
        UPDATE regrow_state SET writer = pg_current_xact_id()::xid,
            revision = greatest(revision, (SELECT max(own) FROM unnest(granted) AS own));
    END IF;
    -- Also for a repeated call, whose answer then waits until the standby has the first.
    UPDATE regrow_leases SET call = own_call, revisions = granted WHERE id = own_lease;
    SELECT coalesce(array_agg(id), '{}'), coalesce(array_agg(call), '{}') INTO leases, calls
    FROM regrow_leases WHERE id <> own_lease;
END $$;

-- Ends leases, and deletes their sessions at `revision`.
CREATE FUNCTION regrow_drop_leases(ids bigint[], revision bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    keys bytea[] := ARRAY(
        SELECT key FROM regrow_rows WHERE key >= 'sessions/' AND key < 'sessions0' AND lease = ANY (ids)
    );
    shape integer[] := ARRAY[cardinality(keys)];
BEGIN
    DELETE FROM regrow_leases WHERE id = ANY (ids);
    PERFORM regrow_write(keys, NULL, array_fill(revision, shape), array_fill(false, shape), NULL);
    RETURN cardinality(keys) > 0;
END $$;

-- Ends a lease, unless it has made another call.
CREATE FUNCTION regrow_expire(own_history bigint, lease bigint, last_call bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    latest bigint := regrow_lock(own_history);
BEGIN
    IF regrow_drop_leases(ARRAY(SELECT id FROM regrow_leases WHERE id = lease AND call = last_call), latest + 1) THEN
        UPDATE regrow_state SET writer = pg_current_xact_id()::xid, revision = latest + 1;
    END IF;
END $$;

-- Whether all rows and indexes are there. Only a dump can come back in part, so only then does it
-- read them all.
CREATE FUNCTION regrow_is_whole() RETURNS boolean STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM regrow_state WHERE writer = xmin) THEN
        RETURN true;
    END IF;
    RETURN NOT EXISTS (
        SELECT FROM pg_inherits WHERE inhparent = 'regrow_rows'::regclass
        AND inhrelid NOT IN (SELECT indrelid FROM pg_index WHERE indisprimary)
    ) AND NOT EXISTS (
        SELECT FROM (
            SELECT substring(key FOR position('/'::bytea IN key)) AS space, count(*) FROM regrow_rows GROUP BY 1
        ) AS present FULL JOIN regrow_counts AS noted USING (space)
        WHERE present.count IS DISTINCT FROM noted.count
    );
END $$;

-- Begins a new history with these writes, which were worked out at the revision `last`.
CREATE FUNCTION regrow_resume(
    new_history bigint, last bigint, next bigint, keys bytea[], contents bytea[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    shape integer[] := ARRAY[cardinality(keys)];
BEGIN
    IF regrow_lock(NULL) = last THEN
        PERFORM regrow_drop_leases(ARRAY(SELECT id FROM regrow_leases), next);
        PERFORM regrow_write(keys, contents, array_fill(next, shape), array_fill(false, shape), NULL);
        UPDATE regrow_state SET writer = pg_current_xact_id()::xid, history = new_history, revision = next;
        DELETE FROM regrow_marker;
        INSERT INTO regrow_marker
        SELECT pg_postmaster_start_time(), oid, pg_current_xact_id()::xid
        FROM pg_database WHERE datname = current_database();
    END IF;
END $$;

-- Every plan is a look-up in an index, whatever the statistics say. A call that waits for the lock
-- gives up before it has changed anything, so that calls cannot pile up behind a missing standby.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['get', 'scan', 'commit', 'expire', 'resume'] LOOP
        EXECUTE format(
            'ALTER FUNCTION %I SET plan_cache_mode = force_generic_plan SET jit = off
                SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off
                SET enable_hashjoin = off SET enable_mergejoin = off SET enable_memoize = off
                SET enable_material = off SET lock_timeout = 2000',
            'regrow_' || name
        );
    END LOOP;
END $$;
