"""Users in an LDAP directory or in Active Directory."""
