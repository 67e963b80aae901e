BEGIN TRANSACTION;
CREATE TABLE loginmod_memberships (
	user_id INTEGER NOT NULL, 
	group_path VARCHAR(512) NOT NULL, 
	type VARCHAR(64) NOT NULL, 
	PRIMARY KEY (user_id, group_path, type), 
	FOREIGN KEY(user_id) REFERENCES loginmod_users (id) ON DELETE CASCADE
);
INSERT INTO "loginmod_memberships" VALUES(1,'/staff','member');
INSERT INTO "loginmod_memberships" VALUES(2,'/editors','member');
CREATE TABLE loginmod_origins (
	name_key VARCHAR(64) NOT NULL, 
	source_key VARCHAR(64) NOT NULL, 
	login_key VARCHAR(64), 
	stable_id VARCHAR(36) NOT NULL, 
	accounts TEXT NOT NULL, 
	has_moved BOOLEAN NOT NULL, 
	PRIMARY KEY (name_key), 
	UNIQUE (source_key)
);
INSERT INTO "loginmod_origins" VALUES('96d9632f363564cc3032521409cf22a852f2032eec099ed5967c0d000cec607a','3e9d50cc4f7140dfe93923b6dd0c0e7ff4115b55116e5401bec99861dc67f59c','b5fb79bc07fa24049f99f456f8f530af1cb9a13db14c4b02c83be7c1f0ceb968','548be755-d7a1-4586-9b2a-cf3dcd6c228e','{"name": "john", "source": {"user_id": "john", "directory": "legacy", "stable_id": "6f1d2c3b-0000-4000-8000-000000000000-legacy", "case_sensitive": false}, "verifier": ""}',1);
INSERT INTO "loginmod_origins" VALUES('6915771be1c5aa0c886870b6951b03d7eafc121fea0e80a5ea83beb7c449f4ec','4b2c5040d0d3bc0e97404f8194a177a1e16f8bfafcb5f11ace18a8ec7135d255',NULL,'0ba28f6e-acd9-4601-a8d8-e72d75891111','{"name": "mary", "source": {"user_id": "mary", "directory": "legacy", "stable_id": "6f1d2c3b-0000-4000-8000-000000000001-legacy", "case_sensitive": false}, "verifier": ""}',0);
CREATE TABLE loginmod_users (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	name VARCHAR(256) NOT NULL, 
	folded_name VARCHAR(256) NOT NULL, 
	password_hash VARCHAR(1024) NOT NULL, 
	enabled BOOLEAN NOT NULL, 
	stable_id VARCHAR(36), 
	must_change BOOLEAN, 
	UNIQUE (folded_name)
);
INSERT INTO "loginmod_users" VALUES(1,'john','john','$argon2id$v=19$m=256,t=1,p=1$A6C0tpbyXitFiPEe4zxHqA$ygSglEc2M1cykGP7ygq/NSsYRSOv5G0POrXyH1TB1/I',1,'548be755-d7a1-4586-9b2a-cf3dcd6c228e',0);
INSERT INTO "loginmod_users" VALUES(2,'mary','mary','',1,'0ba28f6e-acd9-4601-a8d8-e72d75891111',0);
CREATE TABLE loginmod_versions (
	part VARCHAR(32) NOT NULL, 
	version INTEGER NOT NULL, 
	PRIMARY KEY (part)
);
INSERT INTO "loginmod_versions" VALUES('users',3);
INSERT INTO "loginmod_versions" VALUES('origins',1);
CREATE INDEX ix_loginmod_origins_login_key ON loginmod_origins (login_key);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('loginmod_users',2);
COMMIT;
