import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.function.Function;
import java.util.stream.IntStream;
import oasis.PlacementRun;
import oasis.Run;

/** The Java half of merge.py, which runs it. */
public class MergeBenchmark {
  record Item(int id, String producer, double score) {}

  static long shown; // so that the work cannot be optimised away

  /** The median time for a request, in the last of three passes. */
  static double microseconds(Function<Map<String, List<Item>>, List<Item>> work, List<Map<String, List<Item>>> requests) {
    long[] times = new long[requests.size()];
    for (int k = 0; k < 3 * times.length; k++) {
      long began = System.nanoTime();
      shown += work.apply(requests.get(k % times.length)).size();
      times[k % times.length] = System.nanoTime() - began;
    }
    Arrays.sort(times);
    return times[times.length / 2] / 1000.0;
  }

  public static void main(String[] arguments) {
    List<Run.Arm> arms = List.of(new Run.Arm("control", 0.03, 0.04), new Run.Arm("treatment", 0.03, 0.04));
    Run.Settings settings =
                new Run.Settings("bench", new Run.Edges(false), arms, new Run.Compensation(1.0, null), null, null, null);
    PlacementRun run = new PlacementRun(settings, false, Map.of());
    Random random = new Random(0);
    List<Map<String, List<Item>>> requests = new ArrayList<>();
    for (int k = 0; k < Integer.parseInt(arguments[0]); k++) {
      List<Item> items =
          IntStream.range(0, 200).mapToObj(id -> new Item(id, "" + random.nextInt(100_000_000), random.nextDouble())).toList();
      List<Item> shuffled = new ArrayList<>(items);
      Collections.shuffle(shuffled, random);
      requests.add(Map.of("control", items, "treatment", shuffled));
    }
    String consumer = IntStream.range(0, 100).mapToObj(k -> "" + k).filter(k -> run.rankers(k).size() > 1).findFirst().get();
    double sort = microseconds(lists -> lists.get("treatment").stream().sorted(Comparator.comparingDouble(Item::score)).toList(), requests);
    double merge = microseconds(lists -> run.merge(consumer, lists, Item::producer, "request"), requests);
    System.out.printf("| Java | 100,000,000 | %.0f | %.1f |%n", merge, merge / sort);
  }
}
