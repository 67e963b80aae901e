import java.io.*;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.*;
import java.security.Security;
import java.util.*;
import javax.security.auth.login.AppConfigurationEntry;

/**
 * Prints how the JDK reads each line of hex on standard input: as JSON, or null if it refuses.
 * The arguments are "jaas" or "properties", and a scratch file.
 */
public class Read {
  public static void main(String[] arguments) throws Exception {
    Security.setProperty("policy.expandProperties", "false");
    var lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.US_ASCII));
    for (String line; (line = lines.readLine()) != null; ) {
      byte[] data = HexFormat.of().parseHex(line);
      Object read;
      try {
        read = arguments[0].equals("jaas") ? jaas(data, Path.of(arguments[1])) : properties(data);
      } catch (IllegalArgumentException | SecurityException refused) {
        read = null;
      }
      System.out.println(json(read));
    }
  }

  static Object properties(byte[] data) throws IOException {
    var properties = new Properties();
    properties.load(new ByteArrayInputStream(data));
    // No user or role can have an empty name.
    properties.remove("");
    return properties;
  }

  @SuppressWarnings("unchecked")
  static Object jaas(byte[] data, Path scratch) throws Exception {
    // No public method lists a configuration's entries.
    Class<?> parser = Class.forName("sun.security.provider.ConfigFile$Spi");
    var field = parser.getDeclaredField("configuration");
    field.setAccessible(true);
    Object parsed;
    try {
      parsed = parser.getConstructor(URI.class).newInstance(Files.write(scratch, data).toUri());
    } catch (java.lang.reflect.InvocationTargetException refused) {
      return null;
    }
    var domains = new HashMap<String, Object>();
    ((Map<String, List<AppConfigurationEntry>>) field.get(parsed))
        .forEach((name, entries) -> domains.put(name, entries.stream().map(Read::module).toList()));
    // The JDK takes a sign such as # for an entry with no name, which nothing can use.
    return domains.containsKey(null) ? null : domains;
  }

  static Object module(AppConfigurationEntry entry) {
    String flag = entry.getControlFlag().toString().replaceAll(".* ", "");
    return List.of(entry.getLoginModuleName(), flag, entry.getOptions());
  }

  static String json(Object value) {
    if (value instanceof Map<?, ?> map) {
      var parts = new StringJoiner(",", "{", "}");
      map.forEach((key, item) -> parts.add(json(key) + ":" + json(item)));
      return parts.toString();
    }
    if (value instanceof List<?> list) {
      return list.stream().map(Read::json).toList().toString();
    }
    if (value instanceof String text) {
      var quoted = new StringBuilder("\"");
      text.chars().forEach(c -> quoted.append("\\u").append(HexFormat.of().toHexDigits((char) c)));
      return quoted + "\"";
    }
    return "null";
  }
}
