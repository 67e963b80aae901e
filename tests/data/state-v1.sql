BEGIN TRANSACTION;
CREATE TABLE loginmod_records (
	kind VARCHAR(32) NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	record TEXT NOT NULL, 
	expires DOUBLE NOT NULL, 
	owner VARCHAR(255), 
	due DOUBLE, 
	PRIMARY KEY (kind, name)
);
INSERT INTO "loginmod_records" VALUES('identity','8509c0652ab48e52c9be6fe92d1aabac81fb02b2b5b59975a2b59668afa29b42','{"version":1,"expires":4102473600.211848,"data":{"identity":{"user_id":"john","roles":["staff"],"memberships":["member:/staff"],"attributes":{},"directory":"people"},"logins":{"eec87add08f734433a2d0149655cc735ca2271f9fc38dfd0e51d7c61787e5d0e":{"ends":4102473600.211848,"began":4102444800.211848}}}}',4.10247360021184778212e+09,NULL,NULL);
INSERT INTO "loginmod_records" VALUES('remember-me','058be61ee784ae68552f5615639b0c8b754a433b238cf955bd42c9699f3b9837','{"version":1,"expires":4102531200.21339,"data":{"user_id":"john","directory":"people","hash":"4d6d2981c4cd3f7a95f4648c2421860dd449faf1895b0bfdad3465f182933905","recent":{}},"owner":"8509c0652ab48e52c9be6fe92d1aabac81fb02b2b5b59975a2b59668afa29b42"}',4102531200.21339,'8509c0652ab48e52c9be6fe92d1aabac81fb02b2b5b59975a2b59668afa29b42',NULL);
INSERT INTO "loginmod_records" VALUES('session-0d6e4079e36703eb','eec87add08f734433a2d0149655cc735ca2271f9fc38dfd0e51d7c61787e5d0e','{"version":1,"expires":4103051401,"data":{"identity":{"user_id":"john","roles":["staff"],"memberships":["member:/staff"],"attributes":{},"directory":"people"},"client":{"ip":"192.0.2.7","api":false,"user_agent":""},"via":"password","created_at":4102444800.214407,"last_seen_at":4102444800.214407,"attributes":{"cart":[1,"\u00e9"]},"notes":{"token":"058be61ee784ae68552f5615639b0c8b754a433b238cf955bd42c9699f3b9837"},"substitute":{"user_id":"mary","roles":["sales"],"memberships":["member:/sales"],"attributes":{},"directory":"people"}},"owner":"8509c0652ab48e52c9be6fe92d1aabac81fb02b2b5b59975a2b59668afa29b42","due":4102446600.214407}',4103051401.0,'8509c0652ab48e52c9be6fe92d1aabac81fb02b2b5b59975a2b59668afa29b42',4.10244660021440696708e+09);
INSERT INTO "loginmod_records" VALUES('sso-link','739e3228b5399ce493f89df17567481c','{"version":1,"expires":4102473600.214407,"data":{"session":"eec87add08f734433a2d0149655cc735ca2271f9fc38dfd0e51d7c61787e5d0e"},"owner":"f030bf99abf30900b94a3cddf87257fa820150e6d5164a5fbb184a3147bccf40"}',4.10247360021440696719e+09,'f030bf99abf30900b94a3cddf87257fa820150e6d5164a5fbb184a3147bccf40',NULL);
INSERT INTO "loginmod_records" VALUES('sso-spent','73727008d5a2a3987b96df19d350d2d82a608c0a025430374785e983b8c2b75f','{"version":1,"expires":4102445400,"data":{}}',4102445400.0,NULL,NULL);
INSERT INTO "loginmod_records" VALUES('lockout','b3b4099e5af91f7dbd960cba56a6f021a07475b4f6f1c6acbf2430ca816c3a63','{"version":1,"expires":4102444860.247256,"data":{"failures":[],"running":{},"locked_until":4102444860.247256,"domain":"main","address":""},"owner":"943b281fdbc36696fd8b9a6520ade9855ad0225d6afeaa1593cdd13626d31e92"}',4.1024448602472558022e+09,'943b281fdbc36696fd8b9a6520ade9855ad0225d6afeaa1593cdd13626d31e92',NULL);
INSERT INTO "loginmod_records" VALUES('revoked','ebe99a09aa5096fdc27a8494855edaee4cfbcb5221be71292e4f59e74f95614a','{"version":1,"expires":4102445700.2482615,"data":{"at":4102444800.2482615}}',4.10244570024826145154e+09,NULL,NULL);
INSERT INTO "loginmod_records" VALUES('second-step','8012095d31e059a5e593180e54475a5f8e0a458ee3979163032dc23122b06a51','{"version":1,"expires":4102445100.2558994,"data":{"via":"password","username":"zoe","began":4102444800.2528787,"stack":"5145219435fdc4537eb359d4a4573f93142133e8ffe418dd9701ea9d850b1248","answers":{"0":{"result":true,"identity":{"user_id":"zoe","roles":[],"memberships":[],"attributes":{},"directory":"people"}},"3":{"result":true,"identity":null}},"remember":false,"notes":{}}}',4.10244510025589942912e+09,NULL,NULL);
CREATE TABLE loginmod_session_log (
	session_key VARCHAR(64) NOT NULL, 
	domain VARCHAR(64) NOT NULL, 
	user_id TEXT NOT NULL, 
	via TEXT NOT NULL, 
	ip VARCHAR(45), 
	user_agent VARCHAR(255) NOT NULL, 
	started_at DATETIME NOT NULL, 
	acted_as TEXT NOT NULL, 
	ended_at DATETIME, 
	ended_by VARCHAR(16), 
	PRIMARY KEY (session_key)
);
INSERT INTO "loginmod_session_log" VALUES('eec87add08f734433a2d0149655cc735ca2271f9fc38dfd0e51d7c61787e5d0e','main','john','password','192.0.2.7','','2100-01-01 00:00:00.214407','mary
',NULL,NULL);
CREATE TABLE loginmod_totp (
	user_key VARCHAR(64) NOT NULL, 
	user_id TEXT NOT NULL, 
	secret VARCHAR(255) NOT NULL, 
	last_step BIGINT NOT NULL, 
	guesses INTEGER NOT NULL, 
	last_guess DOUBLE NOT NULL, 
	PRIMARY KEY (user_key)
);
INSERT INTO "loginmod_totp" VALUES('9d017e2681b7f31725e1c0fbe2612e89079c22806b02cf7a894b500dd5a219c1','zoe','NFWQ2QOI3F5U72P5X7LZVM5WGYDIBEDS',0,0,0.0);
CREATE TABLE loginmod_versions (
	part VARCHAR(32) NOT NULL, 
	version INTEGER NOT NULL, 
	PRIMARY KEY (part)
);
INSERT INTO "loginmod_versions" VALUES('store',1);
INSERT INTO "loginmod_versions" VALUES('totp',1);
INSERT INTO "loginmod_versions" VALUES('session-log',1);
CREATE INDEX ix_loginmod_records_due ON loginmod_records (kind, due);
CREATE INDEX ix_loginmod_records_owner ON loginmod_records (kind, owner);
CREATE INDEX ix_loginmod_records_expires ON loginmod_records (expires);
CREATE INDEX ix_loginmod_session_log_started_at ON loginmod_session_log (started_at);
COMMIT;
