"""The built-in web plugins that need no single sign-on provider. Each has its own file."""

BUILT_IN = {
    "account": "loginmod.web.plugins.account.plugin:AccountPage",
    "anonymous": "loginmod.web.plugins.anonymous:Anonymous",
    "api-token": "loginmod.web.plugins.api_token:ApiTokenPlugin",
    "basic": "loginmod.web.plugins.basic:Basic",
    "form": "loginmod.web.plugins.form:Form",
    "monitoring": "loginmod.web.plugins.monitoring.plugin:Monitoring",
    "passkey": "loginmod.web.plugins.passkey:PasskeyPlugin",
    "password-link": "loginmod.web.plugins.password_link:PasswordLink",
    "proxy-header": "loginmod.web.plugins.proxy_header:ProxyHeader",
    "remember-me": "loginmod.web.plugins.remember_me:RememberMe",
}
