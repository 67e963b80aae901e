BEGIN TRANSACTION;
CREATE TABLE loginmod_memberships (
	user_id INTEGER NOT NULL,
	group_path VARCHAR(512) NOT NULL,
	type VARCHAR(64) NOT NULL,
	PRIMARY KEY (user_id, group_path, type),
	FOREIGN KEY(user_id) REFERENCES loginmod_users (id) ON DELETE CASCADE
);
INSERT INTO "loginmod_memberships" VALUES(1,'/partners','manager');
INSERT INTO "loginmod_memberships" VALUES(1,'/platform/users','member');
CREATE TABLE loginmod_users (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	name VARCHAR(256) NOT NULL,
	folded_name VARCHAR(256) NOT NULL,
	password_hash VARCHAR(1024) NOT NULL,
	enabled BOOLEAN NOT NULL,
	UNIQUE (folded_name)
);
INSERT INTO "loginmod_users" VALUES(1,'john','john','$argon2id$v=19$m=65536,t=3,p=4$ztm7V0qpFeJ8r3UuRQihtA$3fLghKC0v0MN67hiDg4lSyzBIqK5Cr6AJ3gdQgG+NdU',1);
INSERT INTO "loginmod_users" VALUES(2,'mary','mary','',0);
CREATE TABLE loginmod_versions (
	part VARCHAR(32) NOT NULL,
	version INTEGER NOT NULL,
	PRIMARY KEY (part)
);
INSERT INTO "loginmod_versions" VALUES('users',1);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('loginmod_users',2);
COMMIT;
