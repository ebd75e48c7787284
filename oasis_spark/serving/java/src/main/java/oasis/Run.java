package oasis;

import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.Map;
import net.jpountz.xxhash.XXHash64;
import net.jpountz.xxhash.XXHashFactory;

/**
 * One run of boosts, as a ranker serves it. Fill it from the run's manifest.json and its Parquet tables. Do so only if
 * its {@code format_version} is 1. A run of placement has 2, and is served by {@link PlacementRun}.
 *
 * <p>Ids are text. For an integer id pass {@code Long.toString(id)}. To reload, build a new Run and swap it into one
 * volatile field, which each request reads once.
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

  /** The part of the manifest's {@code settings} that serving needs. */
  public record Settings(String name, Edges edges, List<Arm> arms, Compensation compensation) {}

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
    int cell = cell(settings, unit);
    return new Member(cell >= 0 ? settings.arms().get(cell / 2).name() : null, cell == POOL, unit);
  }

  /** The group of a member or a cluster: 2k if it is measured in arm k, 2k + 1 if it is a shadow, POOL or REST. */
  static int cell(Settings settings, String unit) {
    double u = u(hash(settings.name(), unit));
    double end = 0;
    int cell = 0;
    for (Arm arm : settings.arms()) {
      // Add the shares one at a time, in this order, or the sum may round differently.
      end += arm.measured();
      if (u < end) {
        return cell;
      }
      end += arm.shadow();
      if (u < end) {
        return cell + 1;
      }
      cell += 2;
    }
    Compensation pool = settings.compensation();
    double width = pool.share() != null ? pool.share() : pool.rate() * Math.max(0, 1 - end);
    return u >= 1 - width ? POOL : REST;
  }
}
