import sqlalchemy as sa

from loginmod.database.pool import Pool
from loginmod.database.url import DatabaseUrl


def test_a_pool_that_is_marked_stale_again_while_it_reconnects_gives_a_connection(tmp_path):
    pool = Pool(DatabaseUrl(sa.make_url(f"sqlite:///{tmp_path}/a.db")), 5, 1, create=True)

    def checked_out():
        pooled = pool.engine.raw_connection()
        connection = pooled.dbapi_connection
        pooled.close()
        return connection

    old = checked_out()
    assert checked_out() is old
    # After a failover, each thread that still has a connection to the old primary does this.
    pool.is_stale = True
    sa.event.listen(pool.engine, "connect", lambda *_: setattr(pool, "is_stale", True))
    assert checked_out() is not old
    pool.engine.dispose()
