package oasis;

import static java.util.stream.Collectors.toMap;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.DynamicTest.dynamicTest;

import com.google.gson.FieldNamingPolicy;
import com.google.gson.GsonBuilder;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.LocalDate;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.junit.jupiter.api.DynamicTest;
import org.junit.jupiter.api.TestFactory;

/** Runs every case in cases.json. Gson gives an integer id as its digits, however large it is. */
class RunTest {
  record Cases(List<Hash> hashes, List<Design> runs, List<Placement> placements) {}

  record Hash(String name, String member, String xxh64, double u) {}

  record Design(
      String about,
      Run.Settings settings,
      Assignment assignment,
      String today,
      boolean stopped,
      List<Listed> members,
      List<Boost> boosts,
      List<Boost> producerBoosts,
      List<Expected> expected) {}

  record Assignment(boolean table) {}

  record Listed(String member, String group, String arm, boolean inPool, String cluster) {}

  record Boost(String producer, String consumer, double boost) {}

  record Expected(String why, String producer, String consumer, String arm, boolean inPool, double factor) {}

  record Placement(
      String about,
      Run.Settings settings,
      Assignment assignment,
      String today,
      boolean stopped,
      List<Listed> members,
      List<Merge> merges) {}

  record Merge(
      String why, String consumer, String request, Map<String, List<String>> lists, List<String> rankers, List<String> shown) {}

  private static Cases cases() throws IOException {
    return new GsonBuilder()
        .setFieldNamingPolicy(FieldNamingPolicy.LOWER_CASE_WITH_UNDERSCORES)
        .create()
        .fromJson(Files.readString(Path.of("..", "cases.json")), Cases.class);
  }

  @TestFactory
  Stream<DynamicTest> hashes() throws IOException {
    return cases().hashes().stream().map(each -> dynamicTest(each.member(), () -> check(each)));
  }

  @TestFactory
  Stream<DynamicTest> runs() throws IOException {
    return cases().runs().stream()
        .flatMap(design -> design.expected().stream().map(each -> dynamicTest(each.why(), () -> check(design, each))));
  }

  @TestFactory
  Stream<DynamicTest> placements() throws IOException {
    return cases().placements().stream()
        .flatMap(design -> design.merges().stream().map(each -> dynamicTest(each.why(), () -> check(design, each))));
  }

  private static void check(Placement design, Merge expected) {
    PlacementRun run =
        new PlacementRun(
            design.settings(),
            design.assignment().table(),
            design.members().stream()
                .collect(toMap(Listed::member, m -> new PlacementRun.Member(m.group(), m.arm(), m.cluster()))));
    run = run.on(day(design.today()), design.stopped());
    String where = design.about() + ": " + expected.why();
    assertEquals(expected.rankers(), run.rankers(expected.consumer()), where);
    List<String> shown = run.merge(expected.consumer(), expected.lists(), item -> item.split("/")[0], expected.request());
    assertEquals(expected.shown(), shown, where);
  }

  private static LocalDate day(String today) {
    return today != null ? LocalDate.parse(today) : LocalDate.MIN;
  }

  private static void check(Hash expected) {
    long hash = Run.hash(expected.name(), expected.member());
    assertEquals(Long.parseUnsignedLong(expected.xxh64(), 16), hash, expected.member());
    assertEquals(expected.u(), Run.u(hash), expected.member());
  }

  private static void check(Design design, Expected expected) {
    Run run =
        new Run(
            design.settings(),
            design.assignment().table(),
            design.members().stream().collect(toMap(Listed::member, m -> new Run.Member(m.arm(), m.inPool(), m.cluster()))),
            design.boosts().stream().collect(toMap(b -> new Run.Pair(b.producer(), b.consumer()), Boost::boost)),
            design.producerBoosts().stream().collect(toMap(Boost::producer, Boost::boost)));
    run = run.on(day(design.today()), design.stopped());
    String where = design.about() + ": " + expected.why();
    assertEquals(expected.arm(), run.arm(expected.consumer()), where);
    assertEquals(expected.inPool(), run.inPool(expected.consumer()), where);
    assertEquals(expected.factor(), run.factor(expected.producer(), expected.consumer()), where);
  }
}
