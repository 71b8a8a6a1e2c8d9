#include "engine/lists.h"

#include "engine/step.h"

namespace torchmlip {
namespace {

// Sizes that rise by 3%, so that the ranks can agree on one by a single sum of votes.
const std::vector<int64_t>& slot_ladder() {
  static const std::vector<int64_t> ladder = [] {
    std::vector<int64_t> sizes{1};
    while (sizes.back() < 1 << 20) sizes.push_back(sizes.back() + 1 + sizes.back() / 32);
    return sizes;
  }();
  return ladder;
}

int64_t agreed_slots(int64_t needed, Exchange* exchange) {
  if (!exchange) return needed;
  const std::vector<int64_t>& ladder = slot_ladder();
  if (needed > ladder.back()) throw std::invalid_argument("An atom has too many neighbours.");
  std::vector<double> votes(ladder.size());
  votes[std::ranges::lower_bound(ladder, needed) - ladder.begin()] = 1;
  exchange->sum_over_ranks(votes.data(), std::ssize(votes));
  size_t highest = votes.size() - 1;
  while (highest > 0 && votes[highest] == 0) --highest;
  return ladder[highest];
}

template <class T>
class ListBuilder {
 public:
  ListBuilder(const std::vector<ListPlan>& plans, System<T>& system,
              const std::vector<int64_t>& bounds, const AtomOrder& order)
      : plans_(plans), system_(system), bounds_(bounds), order_(order) {}

  void build() {
    system_.lists.resize(plans_.size());
    const int64_t owned = system_.owned, total = owned * std::ssize(plans_);
    int64_t* const counts = take<int64_t>(total);
    for (size_t k = 0; k < plans_.size(); ++k) {
      Listing<T> job = listing(plans_[k]);
      job.counts = counts + k * owned;
      run(job);
    }
    const auto* found =
        static_cast<const int64_t*>(system_.backend.download(counts, total * sizeof(int64_t)));
    system_.backend.wait();
    for (size_t k = 0; k < plans_.size(); ++k) fill(plans_[k], system_.lists[k], found + k * owned);
    for (size_t k = 0; k < plans_.size(); ++k) match(plans_[k], system_.lists[k]);
  }

 private:
  template <class Number>
  Number* take(int64_t count, bool is_wanted = true) const {
    return is_wanted ? system_.memory.template take<Number>(count) : nullptr;
  }

  template <class Job>
  void run(const Job& job) const {
    on_threads(system_.threads, [&](int thread) {
      const Launch launch{bounds_[thread], bounds_[thread + 1], nullptr, system_.backend.stream()};
      system_.kernels.over_atoms->lists.of(job).forward(job, launch, nullptr);
    });
  }

  Listing<T> listing(const ListPlan& plan) const {
    const EdgeState<T>& edges = system_.edges;
    Listing<T> job{};
    job.atoms = order_.atom_at;
    job.edge_offsets = edges.offsets, job.edge_ends = edges.ends;
    job.edge_neighbors = edges.neighbors, job.edge_vectors = edges.true_vectors;
    job.species = edges.species, job.element_count = edges.element_count;
    job.radii = plan.radii, job.with_self = plan.with_self;
    return job;
  }

  void fill(const ListPlan& plan, List<T>& list, const int64_t* counts) const {
    list.firsts.assign(1, 0);
    for (int64_t place = 0; place < system_.owned; ++place) {
      list.firsts.push_back(list.firsts.back() + counts[place]);
      list.most = std::max(list.most, counts[place]);
    }
    if (plan.has_slots) list.slots = agreed_slots(list.most + 1, system_.exchange);
    const int64_t rows = list.rows(), slot_numbers = 3 * list.slots;
    Listing<T> job = listing(plan);
    job.offsets = list.offsets = system_.backend.lend(list.firsts.data(), system_.owned + 1);
    job.edges = list.edges = take<int64_t>(rows);
    job.neighbors = list.neighbors = take<int64_t>(rows);
    job.places = list.places = take<int64_t>(rows);
    job.slots = list.slots;
    job.slot_of_row = list.slot_of_row = take<int64_t>(rows, plan.has_slots);
    job.vectors = list.vectors = take<T>(3 * rows, plan.hops_between >= 0);
    job.slot_vectors = list.slot_vectors =
        take<T>(system_.atoms * slot_numbers, plan.has_slot_vectors);
    if (list.slot_vectors) {
      system_.backend.clear(list.slot_vectors, system_.atoms * slot_numbers * sizeof(T));
    }
    run(job);
    if (!list.slot_vectors || !system_.exchange) return;
    const Rows table{list.slot_vectors, slot_numbers, slot_numbers, std::is_same_v<T, double>};
    system_.backend.fill_ghosts(*system_.exchange, table, system_.border);
    system_.backend.finish_exchange();
  }

  void match(const ListPlan& plan, List<T>& list) const {
    const auto matching = [&](const List<T>& edges) {
      Matching<T> job{};
      job.offsets = list.offsets, job.neighbors = list.neighbors, job.atoms = order_.atom_at;
      job.slot_vectors = edges.slot_vectors, job.slots = edges.slots;
      return job;
    };
    if (plan.has_reverses) {
      Matching<T> job = matching(list);
      job.reverses = list.reverses = take<int64_t>(list.rows());
      run(job);
    }
    if (plan.hops_between < 0) return;
    Matching<T> job = matching(system_.lists[plan.hops_between]);
    job.vectors = list.vectors, job.cutoff = T(plans_[plan.hops_between].longest);
    job.matches = list.matches = take<int32_t>(list.rows() * (1 + 2 * job.slots));
    run(job);
  }

  const std::vector<ListPlan>& plans_;
  System<T>& system_;
  const std::vector<int64_t>& bounds_;
  const AtomOrder& order_;
};

}  // namespace

template <class T>
void build_lists(const std::vector<ListPlan>& plans, System<T>& system,
                 const std::vector<int64_t>& bounds, const AtomOrder& order) {
  if (!plans.empty()) ListBuilder<T>(plans, system, bounds, order).build();
}

template void build_lists(const std::vector<ListPlan>&, System<float>&, const std::vector<int64_t>&,
                          const AtomOrder&);
template void build_lists(const std::vector<ListPlan>&, System<double>&,
                          const std::vector<int64_t>&, const AtomOrder&);

}  // namespace torchmlip
