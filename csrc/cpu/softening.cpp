// One round of softening, as linalg/softening.py describes it. No sum depends on the number of threads.
#include <cmath>
#include <functional>
#include <utility>

#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kLeastRows = 1024;  // of a block
constexpr float kUnits = 1 << 24;  // of a row's sum

// For normal numbers: the exponent, and the series of 2 artanh((m - 1) / (m + 1)) for the mantissa m in [√½, √2).
Floats binary_logarithm(Floats x) {
  using Whole = Vec<std::int32_t>;
  const Whole exponent = ((Whole)x - 0x3f3504f3) >> 23;
  const Floats mantissa = (Floats)((Whole)x - exponent * (1 << 23)), z = (mantissa - 1) / (mantissa + 1), y = z * z;
  const Floats series = 1 + y * (1.f / 3 + y * (1.f / 5 + y * (1.f / 7 + y * (1.f / 9))));
  return __builtin_convertvector(exponent, Floats) + float(2 * kLog2e) * z * series;
}

// Consecutive rows of a sparse matrix.
struct Block {
  std::vector<Index> starts{0}, columns;
  std::vector<float> values;

  void reserve(Size rows, Size entries) {
    starts.reserve(rows + 1), columns.reserve(entries), values.reserve(entries);
    expect_writes(columns.data(), entries * sizeof(Index));
    expect_writes(values.data(), entries * sizeof(float));
  }
};

// Sums the terms of one row at a time, by column.
class RowSum {
 public:
  explicit RowSum(Size width) : sums_(width), touched_(width + 1) {}

  void add(Index column, float term) {
    touched_[count_] = column;
    count_ += sums_[column] == 0;
    sums_[column] += std::max(term, 1e-30f);
  }

  void move_to(Block& block) {
    const Size start = block.columns.size();
    block.columns.insert(block.columns.end(), touched_.begin(), touched_.begin() + count_);
    block.values.resize(start + count_);
    for (Size s = 0; s < count_; ++s) block.values[start + s] = std::exchange(sums_[touched_[s]], 0);
    block.starts.push_back(start + count_);
    count_ = 0;
  }

 private:
  std::vector<float> sums_;
  std::vector<Index> touched_;
  Size count_ = 0;
};

void raise_to(float exponent, float* values, Size count) {
  for (Size s = 0; s < count; s += kLanes<float>) {
    const Size lanes = std::min<Size>(kLanes<float>, count - s);
    const Floats powers = exponent * binary_logarithm(larger(load(values + s, lanes), splat(1e-20f)));
    store(values + s, 2 * power_of_two(powers - 1), lanes);  // a sum may pass 1 by rounding
  }
}

// Lowers a row that peaks at 1, and normalises what is left at its start. Returns how many entries that is.
template <class Home>
Size trim(Index* columns, float* values, Size count, float cut, Size most, Home is_home, std::vector<float>& keys) {
  Size large = 0;
  for (Size s = 0; s < count; ++s) {
    columns[large] = columns[s], values[large] = values[s];
    large += values[s] > cut || is_home(columns[s]);
  }
  float least_key = 0;
  if (large > most) {
    keys.resize(large);
    for (Size s = 0; s < large; ++s) keys[s] = values[s] + is_home(columns[s]);
    std::nth_element(keys.begin(), keys.begin() + most, keys.end(), std::greater<>());
    least_key = keys[most];
    cut = std::max(cut, std::min(least_key, 0.5f));
  }
  Size ties = most, kept = 0;  // the places that are left for entries with the least key
  for (Size s = 0; large > most && s < large; ++s) ties -= values[s] + is_home(columns[s]) > least_key;
  float total = 0;
  for (Size s = 0; s < large; ++s) {
    const bool home = is_home(columns[s]);
    const float key = values[s] + home, value = std::max(values[s] - cut, home ? std::max(values[s], 1e-20f) / 2 : 0);
    if ((key > least_key || (key == least_key && ties-- > 0)) && value > 0) {
      columns[kept] = columns[s];
      total += values[kept++] = value;
    }
  }
  const Size greatest = std::max_element(values, values + kept) - values;
  Size units = 0;
  for (Size s = 0; s < kept; ++s) {
    const Index own = std::max(1, Index(values[s] * (kUnits / total)));
    values[s] = own / kUnits, units += own;
  }
  values[greatest] += (Size(kUnits) - units) / kUnits;
  return kept;
}

}  // namespace

void soften(Array crow, Array col, Array weights, Array mass, Array piece, Array parent, Array rates, Array homes,
            Array coarse_crow, Array coarse_col, Array coarse, Size most, Array out_crow, Array out_col, Array out) {
  const Size n = mass.shape[0], nodes = homes.shape[0];
  const Index *rows = crow.indices(), *columns = col.indices(), *parents = parent.indices(), *home = homes.indices();
  const float* w = weights.as<float>();
  struct Rates {
    float step, exponent, balancing, cut;
  };
  auto rates_of = [&](Size i) { return rates.as<Rates>()[piece.indices()[i]]; };
  const Size height = std::max(kLeastRows, pieces_of(n, 4 * context.threads));
  std::vector<Block> blocks(pieces_of(n, height));

  // Smoothing and sharpening. Neighbours share their parents, so the weights are summed by parent first.
  parallel_for(n, height, [&](Size first, Size last) {
    Block& block = blocks[first / height];
    block.reserve(last - first, 2 * most * (last - first));
    RowSum by_node(nodes);
    std::vector<std::pair<Index, float>> by_parent;
    for (Size i = first; i < last; ++i) {
      heed_signals(i);
      float degree = 0;
      for (Index e = rows[i]; e < rows[i + 1]; ++e) degree += columns[e] == i ? 0 : w[e];
      const float step = rates_of(i).step, rate = degree > 0 ? step / degree : 0;
      by_parent.assign(1, {parents[i], 1 - step});
      for (Index e = rows[i]; step > 0 && e < rows[i + 1]; ++e) {
        if (columns[e] == i) continue;
        const Index other = parents[columns[e]];
        auto recent = by_parent.end() - std::min<Size>(by_parent.size(), 8);
        auto found = std::find_if(recent, by_parent.end(), [&](auto& own) { return own.first == other; });
        found == by_parent.end() ? by_parent.push_back({other, rate * w[e]}) : void(found->second += rate * w[e]);
      }
      for (auto [other, weight] : by_parent)
        for (Index e = coarse_crow.indices()[other]; e < coarse_crow.indices()[other + 1]; ++e)
          by_node.add(coarse_col.indices()[e], weight * coarse.as<float>()[e]);
      const Size start = block.values.size();
      by_node.move_to(block);
      raise_to(rates_of(i).exponent, block.values.data() + start, block.values.size() - start);
    }
  });

  std::vector<double> loads(nodes);
  for (Size i = 0; i < n; ++i) {
    const Block& block = blocks[i / height];
    const Index start = block.starts[i % height], end = block.starts[i % height + 1];
    float total = 0;
    for (Index e = start; e < end; ++e) total += block.values[e];
    const float share = mass.as<float>()[i] / total;
    for (Index e = start; e < end; ++e) loads[block.columns[e]] += share * block.values[e];
  }
  std::vector<float> factors(nodes);
  parallel_for(nodes, kLeastRows, [&](Size first, Size last) {
    for (Size j = first; j < last; ++j)
      factors[j] = std::pow(std::max<float>(loads[j], 1e-30f), -rates_of(home[j]).balancing);
  });

  // Balancing and trimming, within each block's own memory.
  Index* lengths = out_crow.indices() + 1;
  parallel_for(n, height, [&](Size first, Size last) {
    Block& block = blocks[first / height];
    std::vector<float> keys;
    Size end = 0;
    for (Size i = first; i < last; ++i) {
      heed_signals(i);
      const Size start = block.starts[i - first], count = block.starts[i - first + 1] - start;
      Index* own = block.columns.data() + end;
      float *values = block.values.data() + end, peak = 0;
      for (Size s = 0; s < count; ++s) {
        own[s] = block.columns[start + s];
        peak = std::max(peak, values[s] = block.values[start + s] * factors[own[s]]);
      }
      for (Size s = 0; s < count; ++s) values[s] /= peak;
      end += lengths[i] = trim(own, values, count, rates_of(i).cut, most, [&](Index j) { return home[j] == i; }, keys);
    }
  });

  out_crow.indices()[0] = 0;
  for (Size i = 0; i < n; ++i) lengths[i] += out_crow.indices()[i];
  expect_writes(out_col.pointer, Size(lengths[n - 1]) * sizeof(Index));
  expect_writes(out.pointer, Size(lengths[n - 1]) * sizeof(float));
  parallel_for(n, height, [&](Size first, Size last) {
    const Index start = out_crow.indices()[first], count = out_crow.indices()[last] - start;
    std::copy_n(blocks[first / height].columns.data(), count, out_col.indices() + start);
    std::copy_n(blocks[first / height].values.data(), count, out.as<float>() + start);
  });
}

}  // namespace ft
