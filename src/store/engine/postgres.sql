CREATE TABLE holdfast_rows (key bytea PRIMARY KEY, value bytea NOT NULL);
-- Ciphertext does not compress.
ALTER TABLE holdfast_rows ALTER value SET STORAGE EXTERNAL;

-- A whole commit in one round trip. Each statement in it sees what committed before it began, so
-- the expectations are checked against what the last holder of the locks wrote.
CREATE FUNCTION holdfast_commit(
    locks bigint[], expected_keys bytea[], expected_values bytea[],
    starts bytea[], ends bytea[], keys bytea[], new_values bytea[]
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    wanted bigint;
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    FOREACH wanted IN ARRAY locks LOOP
        PERFORM pg_advisory_xact_lock(wanted);
    END LOOP;
    FOR i IN 1 .. cardinality(expected_keys) LOOP
        IF (SELECT value FROM holdfast_rows WHERE key = expected_keys[i]) IS DISTINCT FROM expected_values[i] THEN
            RETURN false;
        END IF;
    END LOOP;
    FOR i IN 1 .. cardinality(starts) LOOP
        DELETE FROM holdfast_rows WHERE key >= starts[i] AND key < ends[i];
    END LOOP;
    DELETE FROM holdfast_rows WHERE key = ANY (ARRAY(SELECT k FROM unnest(keys, new_values) AS w (k, v) WHERE v IS NULL));
    INSERT INTO holdfast_rows SELECT k, v FROM unnest(keys, new_values) AS w (k, v) WHERE v IS NOT NULL
        ON CONFLICT (key) DO UPDATE SET value = excluded.value;
    RETURN true;
END
$$;
