import com.sun.security.auth.module.LdapLoginModule;
import java.io.FileInputStream;
import java.io.IOException;
import java.net.InetAddress;
import java.net.Socket;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.util.Map;
import java.util.Scanner;
import javax.net.SocketFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLSocketFactory;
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
        var isTls = arguments[0].startsWith("ldaps");
        NoDelay.usual = isTls ? SSLSocketFactory.getDefault() : SocketFactory.getDefault();
        // JNDI looks for the socket factory with this loader.
        Thread.currentThread().setContextClassLoader(NoDelay.class.getClassLoader());
        var options = Map.of(
            "java.naming.ldap.factory.socket", NoDelay.class.getName(),
            "userProvider", arguments[0],
            "userFilter", "(uid={USERNAME})",
            "useSSL", String.valueOf(isTls));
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

    /**
     * Sets TCP_NODELAY, as loginmod does. Without it, a bind that follows an abandoned search waits
     * 40 ms for a delayed acknowledgement, and the benchmark would time only that wait.
     */
    public static class NoDelay extends SocketFactory {
        static SocketFactory usual;

        public static SocketFactory getDefault() {
            return new NoDelay();
        }

        public Socket createSocket() throws IOException {
            return withoutDelay(usual.createSocket());
        }

        public Socket createSocket(String host, int port) throws IOException {
            return withoutDelay(usual.createSocket(host, port));
        }

        public Socket createSocket(InetAddress host, int port) throws IOException {
            return withoutDelay(usual.createSocket(host, port));
        }

        public Socket createSocket(String host, int port, InetAddress local, int localPort)
                throws IOException {
            return withoutDelay(usual.createSocket(host, port, local, localPort));
        }

        public Socket createSocket(InetAddress host, int port, InetAddress local, int localPort)
                throws IOException {
            return withoutDelay(usual.createSocket(host, port, local, localPort));
        }

        static Socket withoutDelay(Socket socket) throws IOException {
            socket.setTcpNoDelay(true);
            return socket;
        }
    }
}
