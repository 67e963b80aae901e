import com.sun.security.auth.module.LdapLoginModule;
import java.io.FileInputStream;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.util.Map;
import java.util.Scanner;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;
import javax.security.auth.Subject;
import javax.security.auth.callback.CallbackHandler;
import javax.security.auth.callback.NameCallback;
import javax.security.auth.callback.PasswordCallback;
import javax.security.auth.login.AppConfigurationEntry;
import javax.security.auth.login.AppConfigurationEntry.LoginModuleControlFlag;
import javax.security.auth.login.Configuration;
import javax.security.auth.login.LoginContext;

/**
 * Logs users in with the JDK's LdapLoginModule. Arguments: the URL of the users, and a CA file.
 * For each number on standard input, it runs that many logins and then prints a line.
 */
public class LdapLogins {
    public static void main(String[] arguments) throws Exception {
        trust(arguments[1]);
        var options = Map.of(
            "userProvider", arguments[0],
            "userFilter", "(uid={USERNAME})",
            "useSSL", String.valueOf(arguments[0].startsWith("ldaps")));
        var entry = new AppConfigurationEntry(
            LdapLoginModule.class.getName(), LoginModuleControlFlag.REQUIRED, options);
        var configuration = new Configuration() {
            public AppConfigurationEntry[] getAppConfigurationEntry(String name) {
                return new AppConfigurationEntry[] {entry};
            }
        };
        for (var input = new Scanner(System.in); input.hasNextInt(); System.out.println("done")) {
            for (int n = input.nextInt() - 1; n >= 0; n--) {
                var context = new LoginContext("main", new Subject(), typed(n), configuration);
                context.login();
                context.logout();
            }
        }
    }

    static CallbackHandler typed(int n) {
        return callbacks -> {
            ((NameCallback) callbacks[0]).setName("user" + n * 5 % 1000);
            ((PasswordCallback) callbacks[1]).setPassword("secret".toCharArray());
        };
    }

    static void trust(String file) throws Exception {
        var store = KeyStore.getInstance(KeyStore.getDefaultType());
        store.load(null, null);
        var reader = CertificateFactory.getInstance("X.509");
        store.setCertificateEntry("ca", reader.generateCertificate(new FileInputStream(file)));
        var trusted = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
        trusted.init(store);
        var context = SSLContext.getInstance("TLS");
        context.init(null, trusted.getTrustManagers(), null);
        SSLContext.setDefault(context);
    }
}
