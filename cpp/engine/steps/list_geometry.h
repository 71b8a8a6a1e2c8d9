// The steps that compute a list's rows from the edges' vectors.
#pragma once

#include <map>

#include "engine/steps/atom_step.h"

namespace torchmlip {

template <class T>
class ListGeometryStep final : public AtomStep<T, ListGeometry, false> {
 public:
  ListGeometryStep(Assembly<T>& assembly, const Json& fields) {
    ListGeometry<T>& job = this->job_;
    const std::string& type = fields["type"].text();
    this->rows_ = assembly.list_named(fields["list"]);
    job.width = kChannelBlock, job.element_count = assembly.element_count;
    if (type == "knots") {
      job.kind = Geometric::kKnots;
      job.size = fields["intervals"].integer(1, 1 << 16);
      job.length = T(fields["length"].positive());
      require(job.length > 0, "the length is too small");
    } else if (type == "harmonics") {
      job.kind = Geometric::kHarmonics;
      job.size = fields["degree"].integer(0, kMostDegrees - 1);
      job.width = padded((job.size + 1) * (job.size + 1));
    } else if (type != "fading") {
      job.kind = type == "frames" ? Geometric::kFrame : Geometric::kDirection;
    } else {
      describe_fading(assembly, fields);
    }
    this->give(assembly, fields, this->rows_, job.width);
    this->signature.is_cheap = true;
    // Those that read knots pass their gradient to the edges themselves.
    type == "knots" ? void(assembly.buffers.back().intervals = job.size) : this->add_to_edges_as(0);
  }

 private:
  void describe_fading(Assembly<T>& assembly, const Json& fields) {
    static const std::map<std::string, Geometric> kinds = {{"cosine", Geometric::kCosine},
                                                           {"polynomial", Geometric::kPolynomial},
                                                           {"bond", Geometric::kBond}};
    const std::string& name = fields["function"].text();
    require(kinds.contains(name), "the function '", name, "' is unknown");
    const int64_t elements = assembly.element_count;
    const std::vector<double>& ranges =
        assembly.array(fields, "ranges", {elements, elements, 2}).values;
    this->job_.kind = kinds.at(name);
    this->job_.ranges = assembly.upload(std::vector<T>(ranges.begin(), ranges.end()));
  }

  void complete(ListGeometry<T>& job, const Tile<T>& tile) const override {
    const List<T>& list = tile.system.lists[this->rows_.list];
    job.edges = list.edges, job.neighbors = list.neighbors, job.atoms = tile.atoms;
    job.species = tile.system.edges.species, job.vectors = tile.system.vectors;
  }
};

// output = table(length), or that `times` or `plus` a buffer
template <class T>
class RadialStep final : public AtomStep<T, RadialRows, false> {
  using Job = RadialRows<T>;

 public:
  RadialStep(Assembly<T>& assembly, const Json& fields) {
    const Buffer knots = assembly.read(*this, fields["knots"].text());
    require(knots.intervals > 0, "'", knots.name, "' holds no knots");
    knots_ = {0, this->signature.inputs[0].buffer, this->rows_ = knots.rows, knots.width};
    this->signature.saved = {knots_.buffer};
    const Array& table =
        assembly.array(fields, "table", {knots.intervals + kSplineTaps - 1, kAny, kAny});
    Job& job = this->job_;
    job.table = assembly.upload_rows(with_differences(table));
    job.width = table.shape[1] * padded(table.shape[2]);
    job.form = fields.has("times") ? Job::kTimes : fields.has("plus") ? Job::kPlus : Job::kAlone;
    if (job.form != Job::kAlone) {
      this->take(assembly, Job::kInput, fields[job.form == Job::kTimes ? "times" : "plus"],
                 this->rows_, job.width);
    }
    this->give(assembly, fields, this->rows_, job.width);
    this->add_to_edges_as(Job::kVectors);
    this->signature.is_cheap = true;
  }

 private:
  static Array with_differences(const Array& table) {
    const int64_t rows = table.shape[0], width = table.shape[1] * table.shape[2];
    Array both({rows, 2, table.shape[1], table.shape[2]});
    for (int64_t row = 0; row < rows; ++row) {
      const double* const own = &table.values[row * width];
      for (int64_t i = 0; i < width; ++i) {
        both.values[2 * row * width + i] = own[i];
        if (row + 1 < rows) both.values[(2 * row + 1) * width + i] = own[width + i] - own[i];
      }
    }
    return both;
  }

  void complete(Job& job, const Tile<T>& tile) const override {
    job.edges = tile.system.lists[this->rows_.list].edges;
    job.knots = this->located(tile, knots_, tile.values);
  }

  typename RadialStep::Operand knots_;
};

}  // namespace torchmlip
