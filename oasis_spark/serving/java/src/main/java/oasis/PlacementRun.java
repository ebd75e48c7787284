package oasis;

import java.time.LocalDate;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.function.Function;

/**
 * One run of placement, as a ranker serves it. Fill it from the run's manifest.json and its members/.
 *
 * <p>Ids are text. For an integer id pass {@code Long.toString(id)}. Items are told apart by {@code equals}.
 *
 * @param givenGroups the manifest's {@code assignment.table}
 * @param members members/ by its column {@code member}, with given groups or clusters. Otherwise empty
 */
public record PlacementRun(Run.Settings settings, boolean givenGroups, Map<String, Member> members) {

  /** Given groups use {@code group} and {@code arm}, and clusters use the last. */
  public record Member(String group, String arm, String cluster) {}

  /** An item at its position, from 0, in the list of the arm in which its producer is measured. */
  private record Claim<T>(int position, int arm, T item) {}

  private static final int WHO_WINS = 0;
  private static final int WHICH_WAY = 1;

  /** This run, or one that gives everyone the control. Take it at each reload, as for {@link Run#on}. */
  public PlacementRun on(LocalDate today, boolean stopped) {
    return settings.hasEnded(today, stopped) ? new PlacementRun(settings.withNoTraffic(), false, Map.of()) : this;
  }

  /** The names of the arms whose lists this consumer's requests need. In the pool that is every arm's. */
  public List<String> rankers(String consumer) {
    int cell = cell("c:", consumer);
    return cell == Run.POOL ? names() : List.of(names().get(Math.max(cell, 0) / 2));
  }

  /**
   * The list to show, from each ranker's final list of items, best first, by its arm's name.
   *
   * <p>If a treatment's list is missing or null, as after a timeout, the consumer gets the control's as it is.
   *
   * @param request any text that differs between requests
   */
  public <T> List<T> merge(String consumer, Map<String, List<T>> lists, Function<T, String> producerOf, String request) {
    List<String> names = names();
    if (!names.containsAll(lists.keySet())) {
      throw new IllegalArgumentException("lists has " + lists.keySet() + ", and the arms are " + names);
    }
    List<String> wanted = rankers(consumer);
    if (wanted.stream().anyMatch(name -> lists.get(name) == null)) {
      if (lists.get(names.get(0)) == null) {
        throw new IllegalArgumentException("This consumer needs the lists of " + wanted + ", or else the control's");
      }
      return new ArrayList<>(lists.get(names.get(0)));
    }
    if (wanted.size() == 1) {
      return new ArrayList<>(lists.get(wanted.get(0)));
    }

    List<Claim<T>> claims = new ArrayList<>();
    List<T> others = new ArrayList<>();
    for (int arm = 0; arm < names.size(); arm++) {
      int position = 0;
      for (T item : new LinkedHashSet<>(lists.get(names.get(arm)))) {
        int cell = cell("p:", producerOf.apply(item));
        if (cell == 2 * arm) {
          claims.add(new Claim<>(position, arm, item));
        } else if (arm == 0 && (cell < 0 || cell % 2 == 1)) {
          others.add(item);
        }
        position++;
      }
    }
    claims.sort(Comparator.comparingInt(Claim::position)); // which keeps the order of the arms
    return place(claims, others, "coin:" + consumer + ":" + request);
  }

  private <T> List<T> place(List<Claim<T>> claims, List<T> others, String coins) {
    TreeMap<Integer, Claim<T>> placed = new TreeMap<>();
    List<Claim<T>> losers = new ArrayList<>();
    for (Claim<T> claim : claims) {
      Claim<T> holder = placed.putIfAbsent(claim.position(), claim);
      if (holder != null) {
        boolean wins = coin(coins, claim, WHO_WINS) < chanceToWin(claim.arm(), holder.arm());
        losers.add(wins ? placed.put(claim.position(), claim) : claim);
      }
    }
    for (Claim<T> loser : losers) {
      int step = coin(coins, loser, WHICH_WAY) < 0.5 ? -1 : 1;
      int move = step;
      while (loser.position() + move < 0 || placed.containsKey(loser.position() + move)) {
        move = move * step > 0 ? -move : step - move; // one away each way, then two away, and so on
      }
      placed.put(loser.position() + move, loser);
    }
    // From the top down, each item lands on its position, or at the end where the list has run out.
    placed.forEach((position, claim) -> others.add(Math.min(position, others.size()), claim.item()));
    return others;
  }

  private double coin(String coins, Claim<?> claim, int which) {
    return Run.u(Run.hash(settings.name(), coins + ":" + (claim.position() + 1) + ":" + claim.arm() + ":" + which));
  }

  /** With these chances a claim is lost equally often in every arm, whatever the measured shares. */
  private double chanceToWin(int arm, int against) {
    double total = 0;
    for (Run.Arm each : settings.arms()) {
      total += each.measured();
    }
    return 0.5 + (settings.arms().get(against).measured() - settings.arms().get(arm).measured()) / (2 * total);
  }

  private List<String> names() {
    return settings.arms().stream().map(Run.Arm::name).toList();
  }

  private int cell(String side, String id) {
    String member = settings.edges().bipartite() ? side + id : id;
    Member listed = members.get(member);
    if (!givenGroups) {
      return settings.inLayer(id) ? Run.cell(settings, listed != null ? listed.cluster() : member) : Run.REST;
    }
    return switch (listed == null ? "rest" : listed.group()) {
      case "measured" -> 2 * names().indexOf(listed.arm());
      case "shadow" -> 2 * names().indexOf(listed.arm()) + 1;
      case "compensating" -> Run.POOL;
      default -> Run.REST;
    };
  }
}
