import pg from 'pg';

const SELECT = { name: 'select', text: 'SELECT id, revision, body FROM items WHERE id = $1' };
const UPSERT = {
  name: 'upsert',
  text: 'INSERT INTO items VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET revision = $2, body = $3',
};

export function open({ url }) {
  // Connections stay open, with their prepared statements, through the other contestant's rounds.
  const pool = new pg.Pool({ connectionString: url, max: 10, idleTimeoutMillis: 0 });
  return {
    get: async (key) => (await pool.query({ ...SELECT, values: [key] })).rows[0],
    set: (key, { revision, body }) => pool.query({ ...UPSERT, values: [key, revision, body] }),
  };
}
