BEGIN TRANSACTION;
CREATE TABLE loginmod_memberships (
	user_id INTEGER NOT NULL, 
	group_path VARCHAR(512) NOT NULL, 
	type VARCHAR(64) NOT NULL, 
	PRIMARY KEY (user_id, group_path, type), 
	FOREIGN KEY(user_id) REFERENCES loginmod_users (id) ON DELETE CASCADE
);
INSERT INTO "loginmod_memberships" VALUES(1,'/staff','member');
INSERT INTO "loginmod_memberships" VALUES(2,'/sales','manager');
INSERT INTO "loginmod_memberships" VALUES(2,'/staff','member');
INSERT INTO "loginmod_memberships" VALUES(3,'/careful','member');
INSERT INTO "loginmod_memberships" VALUES(8,'/careful','member');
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
INSERT INTO "loginmod_users" VALUES(1,'john','john','$argon2id$v=19$m=65536,t=3,p=4$W0updU6JkVLKWeu9V+rdGw$lUqqsoY0ZDcZym0MSH5L8VZ9BKDgD9nxIRwXmC8nlzM',1,'b3cb620c-537e-4e85-95de-e33eebe4c3d4',0);
INSERT INTO "loginmod_users" VALUES(2,'mary','mary','$argon2id$v=19$m=65536,t=3,p=4$fQ9BKMW4F4KQktK69/7//w$sBOj/kkrHhfwnhlVza4HBtx6rN1azlODLIabCLHw8SE',1,'176fcd0b-b7ba-4cf9-82f3-a2f2026838c3',0);
INSERT INTO "loginmod_users" VALUES(3,'zoe','zoe','$argon2id$v=19$m=65536,t=3,p=4$t9b6X6t17r13DmFMSYmRcg$BibefM30tPpcJPx2UtSMc2fxD/EZN+K3LbafDDaxmbE',1,'f58df32d-5b23-4800-bbd3-42511498f8bc',0);
INSERT INTO "loginmod_users" VALUES(4,'max','max','$argon2id$v=19$m=65536,t=3,p=4$bo1xLkUIgTDGeI8x5lxLKQ$iOFk0FgCkuGGaaQrx6nhLbq+w6hEBwDbJU2pRxM0YlQ',1,'3b1feea5-2be3-4653-a99f-08c57c35a6d1',0);
INSERT INTO "loginmod_users" VALUES(6,'gone','gone','$argon2id$v=19$m=65536,t=3,p=4$DiGEsNba+5+z1tpbS+m9Vw$GbNhwpjRV+rcKLI9sMkIqmD42WzGaqbGcPlUyHDtiD8',0,'efec3f10-d66b-4218-97e5-54d03923f83d',0);
INSERT INTO "loginmod_users" VALUES(7,'late','late','$argon2id$v=19$m=65536,t=3,p=4$/J8TwnhP6T2nNIaQ8h6jVA$8z9xSTCri9moT02zgoZ3FEnIciyZMP+LTZ98s4DI8Io',1,'30092666-0a6f-410e-aafb-db355dbcc2ac',1);
INSERT INTO "loginmod_users" VALUES(8,'eve','eve','$argon2id$v=19$m=65536,t=3,p=4$kZKy9t7be8/5X8tZS0kpRQ$J9Fq0UXXvXAGpRjmF/GnjuRcTjgwFPTnIlIJY9k76oM',1,'39f94573-46f1-4574-a015-6e6c3f151da0',1);
CREATE TABLE loginmod_versions (
	part VARCHAR(32) NOT NULL, 
	version INTEGER NOT NULL, 
	PRIMARY KEY (part)
);
INSERT INTO "loginmod_versions" VALUES('users',3);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('loginmod_users',8);
COMMIT;
