-- An invented clinic, for the tutorial and the demo: 6 wards, 8,000 patients and 15,000 stays.
-- On admission, a smoker's blood pressure is 12 mmHg higher, and everyone's rises by 0.5 mmHg with each year of age.

BEGIN;
CREATE SCHEMA clinic;
SET LOCAL search_path = clinic;
DO 'BEGIN PERFORM setseed(0.5); END';

CREATE TABLE ward (
    ward_id integer PRIMARY KEY,
    name text NOT NULL
);
CREATE TABLE patient (
    patient_id integer PRIMARY KEY,
    email text NOT NULL UNIQUE,
    age integer NOT NULL CHECK (age BETWEEN 18 AND 100),
    smoker boolean NOT NULL,
    town text NOT NULL,
    county text NOT NULL
);
CREATE TABLE stay (
    stay_id integer PRIMARY KEY,
    patient_id integer NOT NULL REFERENCES patient,
    ward_id integer NOT NULL REFERENCES ward,
    admitted date NOT NULL,
    discharged date NOT NULL CHECK (discharged >= admitted),
    systolic integer NOT NULL
);

INSERT INTO ward VALUES (1, 'North 1'), (2, 'North 2'), (3, 'East 1'), (4, 'East 2'), (5, 'South 1'), (6, 'South 2');

WITH drawn AS MATERIALIZED (
    SELECT n, 18 + floor(38 * (random() + random())) AS age, random() < 0.25 AS smoker,
        1 + floor(6 * random() ^ 2)::integer AS place
    FROM generate_series(1, 8000) AS n
)
INSERT INTO patient
SELECT n, format('patient%s@example.org', n), age, smoker,
    (ARRAY['Leeds', 'Bradford', 'Preston', 'Burnley', 'Carlisle', 'Kendal'])[place],
    (ARRAY['Yorkshire', 'Lancashire', 'Cumbria'])[(place + 1) / 2]
FROM drawn;

WITH drawn AS MATERIALIZED (
    SELECT n, 1 + floor(8000 * random())::integer AS patient_id, 1 + floor(6 * random()) AS ward_id,
        date '2022-01-01' + floor(1096 * random())::integer AS admitted, 1 + floor(14 * random() ^ 3)::integer AS nights,
        20 * (random() + random() + random() - 1.5) AS scatter
    FROM generate_series(1, 15000) AS n
)
INSERT INTO stay
SELECT n, patient_id, ward_id, admitted, admitted + nights, 100 + 0.5 * age + 12 * smoker::integer + scatter
FROM drawn JOIN patient USING (patient_id) ORDER BY n;

ANALYZE ward, patient, stay;
COMMIT;
