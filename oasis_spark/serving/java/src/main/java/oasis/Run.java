package oasis;

import java.nio.charset.StandardCharsets;
import java.time.LocalDate;
import java.util.List;
import java.util.Map;
import net.jpountz.xxhash.XXHash64;
import net.jpountz.xxhash.XXHashFactory;

/**
 * One run of boosts, as a ranker serves it. Fill it from the run's manifest.json and its Parquet tables. Do so only if
 * its {@code format_version} is 1 or 2. A run whose {@code compensation.method} is placement is served by {@link
 * PlacementRun}.
 *
 * <p>Ids are text. For an integer id pass {@code Long.toString(id)}. At each reload, take {@link #on} of the current
 * run, and swap that into one volatile field, which each request reads once.
 *
 * @param givenGroups the manifest's {@code assignment.table}
 * @param members members/ by its column {@code member}, with given groups or clusters. Otherwise empty
 * @param boosts boosts/
 * @param producerBoosts producer_boosts/, or empty if the run has none
 */
public record Run(
    Settings settings,
    boolean givenGroups,
    Map<String, Member> members,
    Map<Pair, Double> boosts,
    Map<String, Double> producerBoosts) {

  /** The part of the manifest's {@code settings} that serving needs. The last three may be null. */
  public record Settings(
      String name, Edges edges, List<Arm> arms, Compensation compensation, Double traffic, Layer layer, String ends) {

    boolean hasEnded(LocalDate today, boolean stopped) {
      return stopped || (ends != null && !today.isBefore(LocalDate.parse(ends)));
    }

    Settings withNoTraffic() {
      return new Settings(name, edges, arms, compensation, 0.0, layer, ends);
    }

    /** Whether a plain id, with no side, is in the layer's range. With no layer, everyone is. */
    public boolean inLayer(String id) {
      if (layer == null) {
        return true;
      }
      double u = u(hash("layer:" + layer.name(), id));
      return layer.range().get(0) <= u && u < layer.range().get(1);
    }
  }

  public record Layer(String name, List<Double> range) {}

  public record Edges(boolean bipartite) {}

  public record Arm(String name, double measured, double shadow) {}

  /** One of the two is null. */
  public record Compensation(Double rate, Double share) {}

  /** Given groups use {@code arm}, which is null outside the arms, and {@code inPool}. Clusters use the last. */
  public record Member(String arm, boolean inPool, String cluster) {}

  public record Pair(String producer, String consumer) {}

  private static final XXHash64 XXH64 = XXHashFactory.fastestJavaInstance().hash64();
  private static final long SEED = 42;
  static final int POOL = -1;
  static final int REST = -2;

  public static long hash(String experiment, String member) {
    // Name the charset. getBytes() alone takes the machine's, and then only ASCII ids come out right.
    byte[] bytes = (experiment + ":" + member).getBytes(StandardCharsets.UTF_8);
    return XXH64.hash(bytes, 0, bytes.length, SEED);
  }

  /** A number in [0, 1). */
  public static double u(long hash) {
    // The shift must be >>>. With >>, half of all members get a negative number, and so the first arm.
    return (hash >>> 11) / 0x1p53;
  }

  /**
   * This run, or one that gives everyone the control if the experiment has ended.
   *
   * @param today in UTC
   * @param stopped whether the experiment's folder has a file {@code stopped.json}
   */
  public Run on(LocalDate today, boolean stopped) {
    return settings.hasEnded(today, stopped) ? new Run(settings.withNoTraffic(), false, Map.of(), Map.of(), Map.of()) : this;
  }

  /** The name of the arm whose scores to use. Everyone outside the arms gets the control's. */
  public String arm(String consumer) {
    String arm = place(consumer).arm();
    return arm == null ? settings.arms().get(0).name() : arm;
  }

  public boolean inPool(String consumer) {
    return place(consumer).inPool();
  }

  /** What to multiply the score by: in the pool the pair's factor, or else the producer's, and otherwise 1. */
  public double factor(String producer, String consumer) {
    if (!inPool(consumer)) {
      return 1;
    }
    Double own = boosts.get(new Pair(producer, consumer));
    return own != null ? own : producerBoosts.getOrDefault(producer, 1.0);
  }

  private Member place(String consumer) {
    String member = settings.edges().bipartite() ? "c:" + consumer : consumer;
    Member listed = members.get(member);
    if (givenGroups) {
      return listed != null ? listed : new Member(null, false, null);
    }
    String unit = listed != null ? listed.cluster() : member;
    int cell = settings.inLayer(consumer) ? cell(settings, unit) : REST;
    return new Member(cell >= 0 ? settings.arms().get(cell / 2).name() : null, cell == POOL, unit);
  }

  /** The group of a member or a cluster: 2k if it is measured in arm k, 2k + 1 if it is a shadow, POOL or REST. */
  static int cell(Settings settings, String unit) {
    double u = u(hash(settings.name(), unit));
    double traffic = settings.traffic() != null ? settings.traffic() : 1;
    double start = 0;
    int cell = 0;
    for (Arm arm : settings.arms()) {
      // Add the shares one at a time, in this order, or the sum may round differently.
      for (double share : new double[] {arm.measured(), arm.shadow()}) {
        if (u < start + share) {
          return u < start + traffic * share ? cell : REST; // a group uses the bottom of its range
        }
        start += share;
        cell++;
      }
    }
    Compensation pool = settings.compensation();
    double width = pool.share() != null ? pool.share() : pool.rate() * Math.max(0, 1 - start);
    return u >= 1 - traffic * width ? POOL : REST; // and the pool uses the top of its own
  }
}
