import asyncio
import types

from fastapi_users import BaseUserManager, schemas
from fastapi_users.db import SQLAlchemyBaseUserTableUUID, SQLAlchemyUserDatabase
from sqlalchemy import NullPool, create_engine
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase

engines = []


class Base(DeclarativeBase):
    pass


class User(SQLAlchemyBaseUserTableUUID, Base):
    pass


def start(url, scheme):
    Base.metadata.create_all(create_engine(url))
    url = url.replace("sqlite:", "sqlite+aiosqlite:").replace("pymysql:", "aiomysql:")
    engines.append(create_async_engine(url, poolclass=NullPool))


def _with_manager(work):
    async def run():
        async with AsyncSession(engines[0]) as session:
            return await work(BaseUserManager(SQLAlchemyUserDatabase(session, User)))

    return asyncio.run(run())


def add(name, password, active, roles):
    user = schemas.BaseUserCreate(
        email=f"{name}@example.org", password=password, is_active=active, is_superuser=bool(roles)
    )
    _with_manager(lambda manager: manager.create(user))


def admits(name, password):
    form = types.SimpleNamespace(username=f"{name}@example.org", password=password)
    return _with_manager(lambda manager: manager.authenticate(form)) is not None
