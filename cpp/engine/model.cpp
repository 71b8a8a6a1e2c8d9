// A Model that runs a plan.
#include <algorithm>
#include <cmath>
#include <list>
#include <mutex>
#include <numeric>

#include "engine/archive.h"
#include "engine/gpu/first_use.h"
#include "engine/instruction_set.h"
#include "engine/machine.h"
#include "engine/model_file.h"
#include "engine/network.h"

namespace torchmlip {
namespace {

// A model of so few elements is built for all, so that its numbers never depend on which are met.
constexpr size_t kFewElements = 4;
constexpr size_t kKeptNetworks = 4;

void require_valid(const Edges& edges, const std::vector<int64_t>& species) {
  const int64_t atoms = std::ssize(species), count = std::ssize(edges.neighbors);
  if (edges.offsets.empty() || edges.offsets[0] != 0 || edges.offsets.back() != count ||
      !std::ranges::is_sorted(edges.offsets) || std::ssize(edges.vectors) != count) {
    throw std::invalid_argument("The offsets must rise from 0 to the number of edges.");
  }
  if (edges.owned() > atoms || !all_below(edges.neighbors.data(), count, atoms)) {
    throw std::invalid_argument("Each atom and neighbour needs a species that the model knows.");
  }
}

class PlanModel final : public PlannedModel {
 public:
  PlanModel(const std::string& text, std::string bytes, const std::string& origin, Backend& backend)
      : backend_(backend), origin_(origin), bytes_(std::move(bytes)) {
    explained([&] {
      plan_ = Json::parse(text);
      if (plan_["version"].integer(1, INT32_MAX) > kPlanVersion) {
        throw std::runtime_error(origin + " has a plan of a later release. Upgrade torchmlip.");
      }
      require(plan_["checksum"].integer(0, UINT32_MAX) == crc32_of(bytes_),
              "the arrays are not those of this plan");
      arrays_ = read_safetensors(bytes_);
      read_info(plan_["model"]);
      info_.fingerprint = std::hash<std::string>()(text);
    });
    const std::lock_guard turn(backend_);
    info_.has_extrapolation = network_for({0}).network->has_extrapolation();
    explained([&] { plan_.require_all_read(); });
  }

  const ModelInfo& info() const override { return info_; }
  Backend& backend() const override { return backend_; }
  void note_passed_over(const std::vector<std::string>& remarks) override {
    info_.passed_over = remarks;
  }

  void prepare_for(const std::vector<int64_t>& species) override {
    const std::lock_guard turn(backend_);
    const std::lock_guard lock(mutex_);
    require_known_species(species, info_);
    prepared_ = species;
    network_for({});
    networks_.resize(1);
  }

  void set_threads(int threads) override {
    const std::lock_guard lock(mutex_);
    requested_threads_ = threads;
    info_.threads = granted_threads(threads);
  }

  void evaluate(const Edges& edges, const std::vector<int64_t>& species, Results& results,
                const Wanted& wanted, Exchange* exchange) override {
    require_valid(edges, species);
    run({edges.owned(), std::ssize(species), edges.offsets.data(), edges.neighbors.data(),
         reinterpret_cast<const double*>(edges.vectors.data()), nullptr, exchange, 1, wanted},
        species, results);
  }

  void evaluate_on_device(const DeviceEdges& edges, const std::vector<int64_t>& species,
                          Results& results, const Wanted& wanted, Exchange* exchange) override {
    NetworkCall call{edges.owned, std::ssize(species), {}, {}, {}, {}, exchange, 1, wanted};
    call.on_device = &edges;
    run(call, species, results);
  }

 private:
  struct Built {
    std::vector<char> is_used;    // by element
    std::vector<int64_t> places;  // of each among those in use
    std::unique_ptr<Network> network;
  };

  // It fills in the call's species and threads.
  void run(NetworkCall call, const std::vector<int64_t>& species, Results& results) {
    const std::lock_guard turn(backend_);
    const std::lock_guard lock(mutex_);
    require_known_species(species, info_);
    if (call.wanted.extrapolation && !info_.has_extrapolation) {
      throw std::invalid_argument(origin_ + " gives no extrapolation. " + kHowToGetExtrapolation);
    }
    const Built& built = network_for(species);
    places_.resize(species.size());
    for (size_t atom = 0; atom < species.size(); ++atom)
      places_[atom] = built.places[species[atom]];
    call.species = places_.data();
    call.threads = backend_.is_host() ? granted_threads(requested_threads_) : 1;
    explained([&] { built.network->run(call, results); });
    for (int64_t atom = 0; atom < call.owned; ++atom) {
      results.energies[atom] += energy_zeros_[species[atom]];
    }
  }

  template <class Work>
  void explained(const Work& work) const {
    try {
      work();
    } catch (const PlanError& error) {
      refuse_as_damaged(origin_, std::string("in its plan, ") + error.what());
    } catch (const ArrayTooLarge& error) {
      throw std::runtime_error(
          origin_ +
          " is damaged, or its tables are too large for so many elements: one has the shape " +
          error.what() + ". Export it with --dtype float32, or with --portable.");
    }
  }

  void read_info(const Json& fields) {
    info_.architecture = fields["architecture"].text();
    info_.dtype = plan_["dtype"].text();
    info_.elements = fields["elements"].texts();
    const int64_t count = std::ssize(info_.elements);
    const auto by_element = [&](const char* key) {
      require(count > 0 && std::ssize(fields[key].items()) == count, "'", key,
              "' does not fit the elements");
      return fields[key];
    };
    info_.masses = by_element("masses").numbers();
    info_.reference_energies = by_element("reference_energies").numbers();
    energy_zeros_ = by_element("energy_zeros").numbers();
    element_rows_ = by_element("element_rows").integers(0, 1000);
    const auto distances = arrays_.find(fields["shortest_distances"].text());
    require(distances != arrays_.end(), "the shortest distances are missing");
    info_.shortest_distances = distances->second.read().shaped({count, count}).values;
    info_.trained_densities = fields["trained_densities"].numbers();
    require(info_.trained_densities.size() == 3 || info_.trained_densities.empty(),
            "'trained_densities' must be three numbers, or none");
    info_.cutoff = plan_["cutoff"].positive();
    info_.reach = reach_of(plan_);
    info_.cautions = fields["cautions"].texts();
    info_.halo_bytes =
        fields["halo_width"].integer(0, 1 << 22) * (info_.dtype == "float64" ? 8 : 4);
    info_.conservative = plan_["conservative"].flag();
    info_.usable_memory = usable_memory();
    info_.on_gpu = !backend_.is_host();
    info_.device = info_.on_gpu ? "cuda:" + std::to_string(backend_.gpu()) : "cpu";
    info_.kernels = info_.on_gpu ? "cuda" : instruction_set();
    info_.runner = "engine";
  }

  // The last few are kept, the latest first.
  const Built& network_for(const std::vector<int64_t>& species) {
    std::vector<char> is_used(info_.elements.size(), info_.elements.size() <= kFewElements);
    for (const int64_t element : species) is_used[element] = true;
    for (const int64_t element : prepared_) is_used[element] = true;
    if (!std::ranges::count(is_used, true)) is_used[0] = true;
    if (const auto known = std::ranges::find(networks_, is_used, &Built::is_used);
        known != networks_.end()) {
      networks_.splice(networks_.begin(), networks_, known);
      return networks_.front();
    }
    if (networks_.size() == kKeptNetworks) networks_.pop_back();
    Built built{is_used, {}, nullptr};
    std::vector<int64_t> rows;
    for (size_t element = 0; element < is_used.size(); ++element) {
      built.places.push_back(std::ssize(rows));
      if (is_used[element]) rows.push_back(element_rows_[element]);
    }
    explained([&] { built.network = build_network(plan_, arrays_, rows, backend_); });
    if (!backend_.is_host()) {
      require_same_as_host(backend_, *built.network,
                           *build_network(plan_, arrays_, rows, host_backend()), info_,
                           std::ssize(rows));
    }
    return networks_.emplace_front(std::move(built));
  }

  Backend& backend_;
  const std::string origin_, bytes_;
  Json plan_;
  StoredArrays arrays_;  // in `bytes_`
  ModelInfo info_;
  std::vector<double> energy_zeros_;   // by element: what the network's energies are added to
  std::vector<int64_t> element_rows_;  // by element: its place in the trained weights

  std::mutex mutex_;
  int requested_threads_ = 1;
  std::vector<int64_t> prepared_, places_;
  std::list<Built> networks_;
};

}  // namespace

void require_known_species(const std::vector<int64_t>& species, const ModelInfo& info) {
  if (!all_below(species.data(), std::ssize(species), std::ssize(info.elements))) {
    throw std::invalid_argument("Each atom and neighbour needs a species that the model knows.");
  }
}

std::unique_ptr<Model> model_from_plan(const std::string& plan, std::string arrays,
                                       const std::string& origin, Backend& backend) {
  return std::make_unique<PlanModel>(plan, std::move(arrays), origin, backend);
}

std::vector<int64_t> Model::species_of(const std::vector<std::string>& symbols) const {
  const std::vector<std::string>& known = info().elements;
  std::vector<int64_t> species;
  for (const std::string& symbol : symbols) {
    species.push_back(std::ranges::find(known, symbol) - known.begin());
    if (species.back() < std::ssize(known)) continue;
    std::string listed;
    for (const std::string& element : known) listed += (listed.empty() ? "" : ", ") + element;
    throw std::invalid_argument("The model does not know " + symbol + ": its elements are " +
                                listed + ".");
  }
  return species;
}

}  // namespace torchmlip
